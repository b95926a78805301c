"""A recording as plain arrays, and putting what is found in them into params."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from snpf_dynamax.inference.trials import Trial

Found = dict[str, NDArray]
"""Values for some of a component's leaves, with an entry for each neuron or coordinate."""

_PRIOR_SPIKES = 0.5  # so that a silent neuron's rate has a logarithm


class Spikes(NamedTuple):
    """Counts, and the seconds for which each was observed."""

    counts: Float[np.ndarray, "bins neurons"]
    seconds: Float[np.ndarray, "bins neurons"]

    @classmethod
    def of(cls, trial: Trial, dt: float) -> Self:
        counts, exposure = map(np.asarray, trial.whole()[:2])
        seen = ~np.isnan(counts) & (exposure > 0)
        return cls(np.where(seen, counts, 0), np.where(seen, exposure * dt, 0))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def totals(self) -> Float[np.ndarray, " neurons"]:
        return self.counts.sum(axis=0, dtype=float) + _PRIOR_SPIKES

    @property
    def mean_rates(self) -> Float[np.ndarray, " neurons"]:
        return self.totals / (self.seconds.sum(axis=0, dtype=float) + _PRIOR_SPIKES)


def shaped_like(leaf: NDArray, value: NDArray) -> NDArray:
    """``value`` for a leaf that may be shared by the neurons, the coordinates or both."""
    if leaf.size == value.size:
        return value.reshape(leaf.shape)
    if leaf.ndim == 2 and len(leaf) == 1:
        return np.median(value, axis=0, keepdims=True)
    return np.median(value.reshape(*leaf.shape, -1), axis=-1)
