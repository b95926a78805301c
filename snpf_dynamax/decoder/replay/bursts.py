"""Finding population bursts while the animal is still."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.decoder.binned import smoothed_velocity
from snpf_dynamax.recordings.glitches import Path
from snpf_dynamax.recordings.recording import Recording
from snpf_dynamax.recordings.resampling import sampling_interval

_SMOOTHING = 0.03  # seconds; less cuts a replay that spans several ripples into pieces
_SHORTEST_PEAK = 0.015  # seconds above the threshold, as in Denovellis and others (2021)
# Bursts that fill much of the time raise the rate's deviation until none of them stands out. So it
# is capped at this multiple of the deviation between bursts.
_MOST_INFLATION = 3.0
_SLIGHT_RISE = 1.0  # deviations; for that cap, any rise of the rate by so much counts as a burst
_STEP = 0.003  # seconds; fine beside the smoothing, and a day's steps fit in memory
_SHORTEST, _LONGEST = 0.04, 2.0  # seconds; outside them it is a volley, or a change of state
_SPEED_STEP = 0.025  # seconds
_SPEED_SMOOTHINGS = 0.05, 0.5  # seconds; the least and the most
_JITTER_SHARE = 0.25  # of max_speed: the most that a tracker's jitter may add to the speed
_MARGIN = 0.1  # seconds before and after a movement, which count as part of it
_SHORTEST_STOP = 0.5  # seconds; the speed also passes through zero at every turn
# Seconds without tracking. An animal that is lost for less than the first, and found where it was,
# has not moved. One that is not tracked for more than the second has been taken off the maze.
_BRIEF_GAP, _REST_GAP = 2.0, 120.0


def still_times(recording: Recording, period: float, max_speed: float) -> list[Spans]:
    """Return the times in which the tracked animal stops, and those in which it rests untracked.

    The time before the tracking begins, after it ends, and in gaps of minutes counts as rest. In
    a shorter gap the animal may be running, so such a gap is neither. Stops and rest are kept
    apart because their firing rates differ.
    """
    if recording.position is None or recording.time is None or len(recording.time) < 2:
        return [recording.epochs]
    counted = recording._spikes.counted
    step = _SPEED_STEP if counted is None else counted.width
    path, time = recording.behaviour(step, period), recording.bin_times(step)
    is_tracked = np.isfinite(path).all(axis=1)
    if is_tracked.sum() < 2:
        return [recording.epochs]
    interval = sampling_interval(recording.time)
    smoothing = _speed_smoothing(recording.position, interval, max_speed)
    is_moving = np.linalg.norm(smoothed_velocity(path, step, smoothing), axis=1) > max_speed
    moving = time[spans.runs(is_moving & is_tracked) - [0, 1]]

    rows = np.flatnonzero(is_tracked)
    gaps = np.column_stack([rows[:-1], rows[1:]])[np.diff(rows) > 1]
    seconds = np.diff(time[gaps])[:, 0]
    travel = np.linalg.norm(path[gaps[:, 1]] - path[gaps[:, 0]], axis=1)
    stayed = (seconds <= _BRIEF_GAP) & (travel <= max_speed * seconds)
    unknown = time[gaps[~stayed & (seconds < _REST_GAP)]]
    margin = max(_MARGIN, interval)
    excluded = spans.union(np.vstack([moving, unknown]) + np.array([-margin, margin]))
    still = spans.subtract(recording.epochs, excluded)
    tracked = spans.subtract(time[rows[[0, -1]]][None], time[gaps[seconds >= _REST_GAP]])
    both = spans.intersect(still, tracked), spans.subtract(still, tracked)
    return [part[part[:, 1] - part[:, 0] >= _SHORTEST_STOP] for part in both]


def _speed_smoothing(position: Path, interval: float, max_speed: float) -> float:
    """Return the shortest smoothing, in seconds, under which jitter does not look like movement.

    White jitter of deviation ``j`` has third differences of deviation ``√20 j``. Under a Gaussian
    kernel of ``s`` seconds, it gives the velocity a variance of ``j² interval / (4 √π s³)``.
    """
    differences = np.linalg.norm(np.diff(position, 3, axis=0), axis=1)
    differences = differences[np.isfinite(differences)]
    jitter = np.median(differences) / (special.ndtri(0.75) * np.sqrt(20)) if len(differences) else 0
    cube = jitter**2 * interval / (4 * np.sqrt(np.pi) * (_JITTER_SHARE * max_speed) ** 2)
    return float(np.clip(np.cbrt(cube), *_SPEED_SMOOTHINGS))


def find_bursts(
    times: Times, weights: Float[np.ndarray, " times"], still: Spans, threshold: float
) -> Spans:
    """Return the times at which the population's rate is ``threshold`` deviations over its mean.

    Each burst is widened to where the smoothed rate falls to that mean, or the animal moves.
    The mean and the deviation are those of the ``still`` time.
    """
    # Only the still time is laid out, with a margin around each stretch for the smoothing.
    margin = 4 * _SMOOTHING
    laid_out = spans.union(still + np.array([-margin, margin]))
    edges = np.arange(0, spans.duration(laid_out) + _STEP, _STEP)
    inside = spans.contains(laid_out, times)
    steps = (spans.elapsed(laid_out, times[inside]) / _STEP).astype(int)
    counts = np.bincount(steps, weights[inside], len(edges) - 1)[: len(edges) - 1]
    rate = ndimage.gaussian_filter1d(counts, _SMOOTHING / _STEP)
    clock = np.interp(edges, spans.elapsed(laid_out, laid_out.ravel()), laid_out.ravel())
    is_still = spans.contains(still, clock[:-1] + _STEP / 2)
    if not is_still.any():
        return np.zeros((0, 2))
    mean, spread = rate[is_still].mean(), rate[is_still].std()

    def rises(height: float) -> Spans:
        return clock[_around(is_still & (rate > mean), is_still & (rate > mean + height))]

    is_quiet = is_still & ~spans.contains(rises(_SLIGHT_RISE * spread), clock[:-1] + _STEP / 2)
    bursts = rises(threshold * min(spread, _MOST_INFLATION * rate[is_quiet].std()))
    # The smoothing spreads a burst beyond its spikes, so it is trimmed to the first and the last.
    firsts, ends = np.searchsorted(times, bursts.T)
    firsts, ends = firsts[ends > firsts], ends[ends > firsts]
    bursts = np.column_stack([times[firsts], times[ends - 1] + _STEP / 10])
    lengths = bursts[:, 1] - bursts[:, 0]
    return bursts[(lengths >= _SHORTEST) & (lengths <= _LONGEST)]


def _around(
    is_raised: Bool[np.ndarray, " steps"], is_high: Bool[np.ndarray, " steps"]
) -> np.ndarray:
    """The raised runs that hold a long enough high one."""
    raised, high = spans.runs(is_raised), spans.runs(is_high)
    peaks = high[high[:, 1] - high[:, 0] >= round(_SHORTEST_PEAK / _STEP), 0]
    return raised[np.unique(np.searchsorted(raised[:, 0], peaks, "right") - 1)]
