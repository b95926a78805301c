"""The smoother that tells stationary, continuous and fragmented activity apart.

It is ``GraphFilter`` on ``Switching`` walks, and a test holds the two equal.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import sparse

from snpf_dynamax.decoder import kernel
from snpf_dynamax.decoder.filters.hmm import make_chains
from snpf_dynamax.decoder.place_maps import PlaceMaps, Square, random_walk

MODES = ("stationary", "continuous", "fragmented")

_DWELL = 1.0  # seconds in one mode, on average: most events keep to one
_BETWEEN_CHANGES = 0.3  # seconds between single jumps, or between a sweep's starts and stops
_NEGLIGIBLE_MOVE = 1e-6  # a probability; a jump is likelier


class ModePosterior(NamedTuple):
    joint: Float[np.ndarray, "bins modes places"]
    log_evidence: float


@dataclass(frozen=True)
class Modes:
    walk: Square
    transitions: Float[np.ndarray, "modes modes"]

    @classmethod
    def from_speed(cls, maps: PlaceMaps, speed: float, bin_width: float) -> Self:
        stay, same = np.exp(-bin_width / _DWELL), np.eye(len(MODES))
        transitions = stay * same + (1 - stay) * (1 - same) / (len(MODES) - 1)
        return cls(random_walk(maps.distances, speed, bin_width), transitions)

    def with_single_jumps(self, bin_width: float) -> Self:
        """Return the same walk with modes that change freely, in which a jump lasts for one bin.

        A lasting mode of jumps is so unlikely to begin and end at once that a single jump would
        otherwise be decoded as a fast walk.
        """
        change = -np.expm1(-bin_width / _BETWEEN_CHANGES)
        stay = 1 - 2 * change
        transitions = np.array([[stay, change, change], [change, stay, change], [0.5, 0.5, 0]])
        return replace(self, transitions=transitions)

    @cached_property
    def _chain(self) -> kernel.Chains:
        """The places once for each mode. Entering the last mode is the chain's restart."""
        count = len(self.walk)
        moves = [np.eye(count), self.walk, np.zeros((count, count))]
        rows = [[x * move for x, move in zip(row, moves, strict=True)] for row in self.transitions]
        matrix = np.block(rows)
        restart_probs = np.repeat(self.transitions[:, -1], count)
        return make_chains(
            [sparse.csr_array(matrix * (matrix > _NEGLIGIBLE_MOVE))],
            restart_probs,
            np.repeat([0, 0, 1 / count], count),
        )

    def smoothed(self, log_likelihoods: Float[np.ndarray, "bins places"]) -> ModePosterior:
        filtered = np.tile(log_likelihoods.astype(np.float32), len(MODES))
        start = np.full(filtered.shape[1], 1 / filtered.shape[1], np.float32)
        log_evidence = kernel.forward_from_likelihoods(self._chain, start, filtered)
        smoothed = kernel.backward(self._chain, filtered, filtered[:0])
        return ModePosterior(smoothed.reshape(len(smoothed), len(MODES), -1), log_evidence)
