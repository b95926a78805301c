"""Tracked behaviour at the ends of bins, without inventing any."""

import numpy as np
from jaxtyping import Int

from snpf_dynamax.core.spans import Times
from snpf_dynamax.recordings.glitches import Path, on_the_path

# A gap of this many seconds or samples is interpolated. In a longer one an animal can turn round.
_MAX_GAP, _MAX_GAP_SAMPLES = 0.5, 3


def sampling_interval(time: Times) -> float:
    """The mean time between samples, gaps and repeats aside."""
    steps = np.diff(np.unique(time))
    usual = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps - usual) <= usual / 2].mean())


def resample(
    time: Times, position: Path, epoch_of: Int[np.ndarray, " times"], at: Times, circular: bool
) -> Path:
    """The path at the times ``at``, and NaN in its gaps. Angles in radians come back unwrapped.

    Rows with NaN, rows in no epoch (-1), repeats of a time stamp and brief jumps are dropped
    first. Nothing is interpolated from one epoch to the next.
    """
    result = np.full((len(at), position.shape[1]), np.nan)
    rows = np.flatnonzero(np.isfinite(position).all(axis=1) & (epoch_of >= 0))
    rows = rows[np.unique(time[rows], return_index=True)[1]]
    if len(rows) < 2:
        return result
    interval = sampling_interval(time[rows])
    rows = rows[on_the_path(time[rows], position[rows], circular)]
    time, position, epoch_of = time[rows], position[rows], epoch_of[rows]
    if circular:
        position = np.unwrap(position, axis=0)

    after = np.clip(np.searchsorted(time, at), 1, len(time) - 1)
    before = after - 1
    is_short = time[after] - time[before] <= max(_MAX_GAP, _MAX_GAP_SAMPLES * interval)
    bridged = is_short & (epoch_of[after] == epoch_of[before]) & (at >= time[0]) & (at <= time[-1])
    on_sample = np.minimum(abs(at - time[after]), abs(at - time[before])) < interval / 100
    known = bridged | on_sample
    result[known] = np.stack([np.interp(at[known], time, axis) for axis in position.T], axis=1)
    return result


def hold(
    time: Times, labels: Times, epoch_of: Int[np.ndarray, " times"], at: Times, slack: float
) -> Times:
    """The latest label at each of the times ``at``, and NaN in gaps. None is ever interpolated."""
    if len(np.unique(time)) < 2:
        return np.full(len(at), np.nan)
    interval = sampling_interval(time)
    before = np.searchsorted(time, at + slack, "right") - 1
    after = np.minimum(before + 1, len(time) - 1)
    is_bridged = time[after] - time[before] <= max(_MAX_GAP, _MAX_GAP_SAMPLES * interval)
    is_bridged &= (epoch_of[after] == epoch_of[before]) & (after > before)
    is_known = (
        (before >= 0) & (epoch_of[before] >= 0) & (is_bridged | (at - time[before] <= interval))
    )
    return np.where(is_known, labels[before], np.nan)
