"""Tracked behaviour at the ends of bins, without inventing any."""

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.angles import short_way

_MAX_GAP = 0.5  # seconds that may be interpolated, or three samples if that is longer
_JUMP_STEPS = 8  # a one-frame jump is this many times the path's usual fast step


def sampling_interval(time: NDArray) -> float:
    """The mean time between samples, gaps and repeats aside."""
    steps = np.diff(np.unique(time))
    usual = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps - usual) <= usual / 2].mean())


def _without_jumps(position: NDArray, circular: bool) -> NDArray:
    """False for a sample that leaves the path and comes straight back."""

    def distance(gap: int) -> NDArray:
        change = position[gap:] - position[:-gap]
        return np.linalg.norm(short_way(change) if circular else change, axis=1)

    steps = distance(1)
    if len(steps) < 2 or not steps.any():
        return np.ones(len(position), bool)
    excursion = np.minimum(steps[:-1], steps[1:])
    jumps = excursion > _JUMP_STEPS * np.quantile(steps[steps > 0], 0.85)
    return ~np.pad(jumps & (distance(2) < excursion / 2), 1)


def resample(time: NDArray, position: NDArray, at: NDArray, circular: bool) -> NDArray:
    """The path at the times ``at``, and NaN in its gaps. Angles come back unwrapped.

    Rows with NaN, repeats of a time stamp and one-frame jumps are dropped first.
    """
    result = np.full((len(at), position.shape[1]), np.nan)
    tracked = np.isfinite(position).all(axis=1)
    time, first = np.unique(time[tracked], return_index=True)
    position = position[tracked][first]
    if len(time) < 2:
        return result
    interval, kept = sampling_interval(time), _without_jumps(position, circular)
    time, position = time[kept], np.unwrap(position[kept], axis=0) if circular else position[kept]
    after = np.clip(np.searchsorted(time, at), 1, len(time) - 1)
    bridged = time[after] - time[after - 1] <= max(_MAX_GAP, 3 * interval)
    on_sample = np.minimum(abs(at - time[after]), abs(at - time[after - 1])) < interval / 100
    known = (bridged & (at >= time[0]) & (at <= time[-1])) | on_sample
    result[known] = np.stack([np.interp(at[known], time, axis) for axis in position.T], axis=1)
    return result
