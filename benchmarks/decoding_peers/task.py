"""What every peer is given, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

HISTORY = 8.6  # the most seconds that a peer looks back or ahead


class Estimates(NamedTuple):
    """Of the target, in each bin after training."""

    causal: NDArray
    smoothed: NDArray


@dataclass(frozen=True)
class Task:
    """A recording in bins. Settings are chosen on the last quarter of training.

    Attributes:
        edges: Of all the bins, in seconds.
        counts: ``(bins, units)``.
        target: The training bins' behaviour, centred and scaled; NaN if untracked. An angle is its
            cosine and sine.
        spike_times, spike_columns: Each spike's time and its column of ``counts``.
    """

    edges: NDArray
    counts: NDArray
    target: NDArray
    circular: bool
    spike_times: NDArray
    spike_columns: NDArray

    @classmethod
    def load(cls, path: str) -> Self:
        with np.load(path) as file:
            return cls(**file)

    @property
    def dt(self) -> float:
        return float(np.mean(np.diff(self.edges)))

    @property
    def fitting(self) -> slice:
        return slice(0, int(0.75 * len(self.target)))

    @property
    def validation(self) -> slice:
        return slice(self.fitting.stop, len(self.target))

    @property
    def training(self) -> slice:
        return slice(0, len(self.target))

    @property
    def test(self) -> slice:
        return slice(len(self.target), len(self.counts))

    def tracked(self, part: slice) -> NDArray:
        return part.start + np.flatnonzero(np.isfinite(self.target[part]).all(axis=1))

    def validation_error(self, estimate: NDArray) -> float:
        rows = self.tracked(self.validation)
        guess, truth = estimate[rows - self.validation.start], self.target[rows]
        misses = np.angle((guess @ [1, 1j]) / (truth @ [1, 1j])) if self.circular else guess - truth
        return float(np.nan_to_num(np.mean(misses**2), nan=np.inf))
