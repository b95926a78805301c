"""The smoother that tells stationary, continuous and fragmented activity apart.

This is ``GraphFilter`` on ``Switching`` walks, and a test holds the two equal. It is in NumPy
because events are short and of many lengths, so compiling would cost more than running them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from snpf_dynamax.decoder.replay.terrain import Square, Terrain

MODES = ("stationary", "continuous", "fragmented")
ByMode = Float[np.ndarray, "modes places"]

_DWELL = 1.0  # seconds in one mode, on average: most events keep to one
_LEAST_LOG = -40.0  # of one bin's likelihood ratio, so that no place is ruled out for good
# A walk that starts anywhere covers a usual sweep's length in this long.
_SWEEP_SECONDS = 0.04


def step_variance(speed: float, seconds: float) -> float:
    """Of the random walk that stands for sweeps of about this speed."""
    return speed**2 * _SWEEP_SECONDS * seconds


@dataclass(frozen=True)
class Modes:
    walk: Square
    transitions: Float[np.ndarray, "modes modes"]

    @classmethod
    def of(cls, terrain: Terrain, speed: float, bin_width: float) -> Self:
        stay, same = np.exp(-bin_width / _DWELL), np.eye(len(MODES))
        transitions = stay * same + (1 - stay) * (1 - same) / (len(MODES) - 1)
        return cls(terrain.walk(step_variance(speed, bin_width)), transitions)

    def _push(self, mass: ByMode) -> ByMode:
        still, moving, jumping = self.transitions.T @ mass
        return np.array([still, moving @ self.walk, np.full_like(still, jumping.mean())])

    def _pull(self, values: ByMode) -> ByMode:
        still, moving, jumping = values
        pulled = np.array([still, self.walk @ moving, np.full_like(still, jumping.mean())])
        return self.transitions @ pulled

    def smoothed(
        self, log_likelihoods: Float[np.ndarray, "bins places"]
    ) -> Float[np.ndarray, "bins modes places"]:
        peaks = log_likelihoods.max(axis=1, keepdims=True)
        likelihoods = np.exp(np.maximum(log_likelihoods - peaks, _LEAST_LOG))
        mass = np.empty((len(likelihoods), len(MODES), len(self.walk)))
        predicted = np.ones(mass.shape[1:])
        for now, likelihood in zip(mass, likelihoods, strict=True):
            now[:] = predicted * likelihood
            now /= now.sum()
            predicted = self._push(now)
        later = np.ones(mass.shape[1:])
        for now, likelihood in zip(mass[::-1], likelihoods[::-1], strict=True):
            now *= later
            now /= now.sum()
            later = self._pull(later * likelihood)
            later /= later.max()
        return mass
