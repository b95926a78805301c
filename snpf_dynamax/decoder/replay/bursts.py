"""Finding population bursts while the animal is still."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.decoder.binned import smoothed_velocity
from snpf_dynamax.recordings.recording import Recording

# As in Denovellis and others (2021): seconds, standard deviations, and seconds above them.
_SMOOTHING, _THRESHOLD, _SHORTEST_PEAK = 0.015, 2.0, 0.015
_STEP = 0.003  # seconds; fine beside the smoothing, and a day's steps fit in memory
_SHORTEST, _LONGEST = 0.04, 2.0  # seconds; outside them it is a volley, or a change of state
_SPEED_STEP, _SPEED_SMOOTHING = 0.05, 0.25  # seconds; the second removes a tracker's jitter


def still_times(recording: Recording, period: float, max_speed: float) -> Spans:
    """When anything was observed, and the animal was not seen to move."""
    if recording.position is None or recording.time is None or len(recording.time) < 2:
        return recording.epochs
    counted = recording._spikes.counted
    step = _SPEED_STEP if counted is None else counted.width
    velocity = smoothed_velocity(recording.behaviour(step, period), step, _SPEED_SMOOTHING)
    is_moving = np.linalg.norm(velocity, axis=1) > max_speed
    moving = recording.bin_times(step)[spans.runs(is_moving) - [0, 1]] - [step, 0]
    return spans.subtract(recording.epochs, moving)


def find_bursts(times: Times, weights: Float[np.ndarray, " times"], still: Spans) -> Spans:
    """Where the smoothed rate is high, widened to where it falls to its mean."""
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
    runs = _around(is_still & (rate > mean), is_still & (rate > mean + _THRESHOLD * spread))
    bursts = clock[runs]
    lengths = bursts[:, 1] - bursts[:, 0]
    return bursts[(lengths >= _SHORTEST) & (lengths <= _LONGEST)]


def _around(
    is_raised: Bool[np.ndarray, " steps"], is_high: Bool[np.ndarray, " steps"]
) -> np.ndarray:
    """The raised runs that hold a long enough high one."""
    raised, high = spans.runs(is_raised), spans.runs(is_high)
    peaks = high[high[:, 1] - high[:, 0] >= round(_SHORTEST_PEAK / _STEP), 0]
    return raised[np.unique(np.searchsorted(raised[:, 0], peaks, "right") - 1)]
