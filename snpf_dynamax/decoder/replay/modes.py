"""The smoother that tells stationary, continuous and fragmented activity apart.

It is ``GraphFilter`` on ``Switching`` walks, and a test holds the two equal.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import sparse

from snpf_dynamax.decoder import kernel
from snpf_dynamax.decoder.filters.hmm import make_chains
from snpf_dynamax.decoder.replay.state_space import ReplayStateSpace, Square

MODES = ("stationary", "continuous", "fragmented")

_DWELL = 1.0  # seconds in one mode, on average: most events keep to one
_NEGLIGIBLE_MOVE = 1e-6  # a probability; a jump is likelier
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
    def from_speed(cls, places: ReplayStateSpace, speed: float, bin_width: float) -> Self:
        stay, same = np.exp(-bin_width / _DWELL), np.eye(len(MODES))
        transitions = stay * same + (1 - stay) * (1 - same) / (len(MODES) - 1)
        return cls(places.walk(step_variance(speed, bin_width)), transitions)

    @cached_property
    def _chain(self) -> kernel.Chains:
        """The places once for each mode. Entering the last mode is the chain's restart."""
        count = len(self.walk)
        walk = sparse.csr_array(self.walk * (self.walk > _NEGLIGIBLE_MOVE))
        moves = [sparse.eye_array(count), walk, sparse.csr_array((count, count))]
        rows = [[x * move for x, move in zip(row, moves, strict=True)] for row in self.transitions]
        restart_probs = np.repeat(self.transitions[:, -1], count)
        return make_chains(
            [sparse.block_array(rows)], restart_probs, np.repeat([0, 0, 1 / count], count)
        )

    def smoothed(
        self, log_likelihoods: Float[np.ndarray, "bins places"]
    ) -> Float[np.ndarray, "bins modes places"]:
        by_state = np.tile(log_likelihoods.astype(np.float32), len(MODES))
        filtered = kernel.forward_from_likelihoods(self._chain, by_state)
        smoothed = kernel.backward(self._chain, filtered, filtered[:0])
        return smoothed.reshape(len(smoothed), len(MODES), -1).astype(float)
