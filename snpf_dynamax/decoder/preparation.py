"""From a recording to checked training data in standard units."""

import numpy as np

from snpf_dynamax.core import spans
from snpf_dynamax.core.warnings import InputWarning, warn
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.lost_units import without_lost_units
from snpf_dynamax.decoder.state_space import Points, StateSpace
from snpf_dynamax.decoder.unsorted.cells import MarkCells
from snpf_dynamax.decoder.unsorted.reader import MarkReader
from snpf_dynamax.recordings.recording import Recording
from snpf_dynamax.recordings.resampling import sampling_interval

MIN_TRAINING_BINS = 100  # so that each held-out block has a few dozen
_USUAL_BIN_WIDTH = 1 / 30  # a video frame; an animal moves little in it
_SLOWER = 1.05  # than that, so that a camera of 29.97 frames a second is not
# In training, a longer gap is cut to this many seconds, by when a filter has forgotten the state.
_LONGEST_KEPT_GAP = 20.0
_MOST_VISITED = 100_000  # numbers, so that the visited places add at most 200 kB to a file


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
    recording: Recording,
    bin_width: float,
    variables: StateSpace,
    min_speed: float,
    cells: MarkCells | None,
) -> tuple[BinnedData, StateSpace]:
    """The bins to fit on, and the space of their behaviour."""
    tracking = recording._tracking
    assert tracking is not None
    unit_names = recording.unit_names if cells is None else cells.names
    tracked = recording._resampled(tracking, bin_width)
    for missed in tracking.missed_wrapping():
        warn(missed, InputWarning)
    is_tracked = np.isfinite(tracked).all(axis=1)
    _check_enough(int(is_tracked.sum()), "tracked bins")
    if np.ptp(tracked[is_tracked], axis=0).max() == 0:
        raise ValueError("the behaviour never changes in the training part; train on more")
    space = variables.scaled_to(tracked[is_tracked])

    marks = None if cells is None else MarkReader(cells)
    data = BinnedData.from_recording(recording, bin_width, unit_names, marks)
    if data.counts[is_tracked].sum() == 0:
        raise ValueError("no spike falls in the tracked training bins; check the two clocks")
    data = without_lost_units(data, recording._unrecorded, unit_names)
    data = data.with_path(space.standard_path(tracked), space, min_speed)
    data = data.select(
        np.flatnonzero(_worth_keeping(is_tracked, round(_LONGEST_KEPT_GAP / bin_width)))
    )
    _check_enough(int(data.is_labelled.sum()), f"observed bins at a speed of {min_speed:g} or more")
    return data, space


def visited_places(data: BinnedData, space: StateSpace) -> Points:
    """Return the distinct places of the training path, in standard units and at half precision."""
    path = space.standard.wrap(data.path[data.is_tracked & data.is_observed])
    places = np.unique(path.astype(np.float16), axis=0)
    return places[:: 1 + places.size // _MOST_VISITED]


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
