"""A recording as plain arrays, and putting what is found in them into params."""

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.inference.trials import Trial

LeafValues = dict[str, NDArray]
"""Values for some of a component's leaves, with an entry for each neuron or coordinate."""


def by_bin(trial: Trial, dt: float) -> TuningStats:
    """A trial's counts, and the seconds for which each was observed."""
    counts, exposure = map(np.asarray, trial.whole()[:2])
    seen = ~np.isnan(counts) & (exposure > 0)
    return TuningStats(np.where(seen, counts, 0), np.where(seen, exposure * dt, 0))


def shaped_like(leaf: NDArray, value: NDArray) -> NDArray:
    """``value`` for a leaf that may be shared by the neurons, the coordinates or both."""
    if leaf.size == value.size:
        return value.reshape(leaf.shape)
    if leaf.ndim == 2 and len(leaf) == 1:
        return np.median(value, axis=0, keepdims=True)
    return np.median(value.reshape(*leaf.shape, -1), axis=-1)
