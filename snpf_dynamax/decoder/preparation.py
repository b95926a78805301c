"""From a recording to checked training data in standard units."""

import warnings

import numpy as np

from snpf_dynamax.core import spans
from snpf_dynamax.decoder.binned import Binned
from snpf_dynamax.decoder.fitted import Behaviour
from snpf_dynamax.decoder.training import Training, standardize
from snpf_dynamax.decoder.unsorted.cells import MarkCells
from snpf_dynamax.recordings import wrapping
from snpf_dynamax.recordings.recording import Recording
from snpf_dynamax.recordings.resampling import sampling_interval

MIN_TRAINING_BINS = 100  # so that each held-out block has a few dozen
_USUAL_BIN_WIDTH = 1 / 30  # a video frame; an animal moves little in it
_SLOWER = 1.05  # than that, so that a camera of 29.97 frames a second is not
# In training, a longer gap is cut to this many seconds, by when a filter has forgotten the state.
_LONGEST_KEPT_GAP = 20.0


def usual_bin_width(recording: Recording) -> float:
    """1/30 s, unless the tracking or the counts are coarser."""
    width = _USUAL_BIN_WIDTH
    if recording.time is not None and len(np.unique(recording.time)) > 1:
        interval = sampling_interval(recording.time)
        width = interval if interval > _SLOWER * width else width
    counted = recording._spikes.counted
    if counted is None:
        return width
    return max(round(width / counted.width), 1) * counted.width


def prepare(
    recording: Recording, bin_width: float, period: float, min_speed: float, cells: MarkCells | None
) -> tuple[Training, Behaviour]:
    """The bins to fit on, and what is needed to give results in the behaviour's own terms."""
    assert recording.position is not None
    tracked = recording.behaviour(bin_width, period)
    if missed := wrapping.missed_wrapping(recording.position, period):
        warnings.warn(missed, stacklevel=3)
    is_tracked = np.isfinite(tracked).all(axis=1)
    _check_enough(int(is_tracked.sum()), "tracked bins")
    if np.ptp(tracked[is_tracked], axis=0).max() == 0:
        raise ValueError("the behaviour never changes in the training part; train on more")
    unit_names = recording.unit_names if cells is None else cells.names
    binned = Binned.in_units(recording, bin_width, unit_names, cells)
    binned = binned.without_lost_units(binned.mean_rates(), unit_names)

    rows = np.flatnonzero(_worth_keeping(is_tracked, round(_LONGEST_KEPT_GAP / bin_width)))
    path, frame, mean = standardize(tracked[rows], period)
    training = Training(binned.select(rows), path, bool(period), min_speed / frame.scale)
    _check_enough(int(training.known.sum()), f"bins at a speed of {min_speed:g} or more")
    if training.binned.spikes[training.known].sum() == 0:
        raise ValueError("no spike falls in the tracked training bins; check the two clocks")
    low = wrapping.lowest_value(recording.position, period) if period else 0.0
    if period:
        mean = (mean - low) % period + low
    names, units = np.array(recording.position_names), np.array(recording.position_units)
    return training, Behaviour(frame, mean, period, low, names, units)


def _check_enough(count: int, what: str) -> None:
    if count < MIN_TRAINING_BINS:
        raise ValueError(
            f"the training part has {count} {what}, and needs {MIN_TRAINING_BINS}; "
            "train on more, or check the tracking for NaN and stray time stamps"
        )


def _worth_keeping(is_tracked: np.ndarray, longest_gap: int) -> np.ndarray:
    kept = np.ones(len(is_tracked), bool)
    gaps = spans.runs(~is_tracked)
    for first, end in gaps[gaps[:, 1] - gaps[:, 0] > longest_gap]:
        kept[first + longest_gap : end] = False
    return kept
