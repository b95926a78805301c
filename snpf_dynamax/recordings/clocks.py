"""Checking that spikes and behaviour are on one clock, and that no gap passes for silence."""

import numpy as np

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.recordings.arrays import chunks
from snpf_dynamax.recordings.notes import Notes

_MAX_SPAN_RATIO = 200  # a sleep session may add tens of times the tracked span; milliseconds, 1000
_FRAMES_RATIO = 3  # no camera is slower, so frame numbers outlast the spikes at least so many times
_FEWEST_SPIKES = 100  # fewer say little of when the recording ran
_QUANTILE_SAMPLES = 10**6  # enough for a percentile, and quick to sort
_LEAST_OVERLAP = 0.5  # of the tracked span; with less, most of a decode would have no spikes

# A gap is a silence of the whole population that would have held this many spikes at its mean
# rate. Sleep's silences are shorter than this many seconds, and a resting animal's are rare.
_GAP_SPIKES, _GAP_SECONDS = 30, 1.0
_MAX_GAP_SHARE = 0.05
_SURE_GAP_SPIKES = 1000  # one such gap is no chance, however long the recording
_TICK = 0.25  # seconds to which gaps are found
_MAX_TICKS = 10**7  # a month; anything longer is a stray time stamp, which binning refuses


def _bulk(times: Times) -> Times:
    """The span of all but the outermost times."""
    return np.quantile(times[:: 1 + len(times) // _QUANTILE_SAMPLES], [0.01, 0.99])


def check_one_clock(spike_times: Times, time: Times, notes: Notes) -> None:
    """Refuse behaviour whose time stamps are plainly not the spikes' seconds."""
    spiking, tracked = _bulk(spike_times), _bulk(time)
    ratio = np.ptp(spiking) / max(np.ptp(tracked), 1e-30)
    has_many = len(spike_times) > _FEWEST_SPIKES
    both_spans = (
        f"spikes run from {spike_times.min():g} to {spike_times.max():g} and behaviour from "
        f"{time.min():g} to {time.max():g}"
    )
    counts_up = (time % 1 == 0).all() and np.median(np.diff(time)) <= 2 and len(time) > 2
    if has_many and counts_up and ratio < 1 / _FRAMES_RATIO:
        raise ValueError(
            f"the behaviour's times look like frame numbers, about {1 / ratio:.3g} a second: "
            f"{both_spans}; pass frame_rate (--frame-rate) to load_recording, or divide by it"
        )
    overlaps = ((spike_times >= time.min()) & (spike_times <= time.max())).any()
    if ratio > _MAX_SPAN_RATIO or (has_many and ratio < 1 / _MAX_SPAN_RATIO) or not overlaps:
        raise ValueError(
            f"the spans do not match: {both_spans}; give both in seconds (not samples or "
            "milliseconds), on one clock. For frame numbers, pass frame_rate (--frame-rate)"
        )
    shared = spans.duration(spans.intersect(spiking[None], tracked[None]))
    if has_many and shared < _LEAST_OVERLAP * np.ptp(tracked):
        notes.warn(f"the clocks barely overlap: {both_spans}; check their units and their zeros")


def report_silent_gaps(spike_times: Times, epochs: Spans, notes: Notes) -> None:
    """Warn if supposedly observed time is so silent that nothing can have been recorded."""
    start, end = epochs[0, 0], epochs[-1, 1]
    if not 0 < (end - start) / _TICK < _MAX_TICKS:
        return
    edges = start + _TICK * np.arange((end - start) // _TICK + 2)
    counts = np.zeros(len(edges) + 1, int)  # with one for earlier spikes, and one for later
    for part in chunks(len(spike_times)):
        ticks = np.clip((spike_times[part] - start) / _TICK + 1, 0, len(edges)).astype(int)
        counts += np.bincount(ticks, minlength=len(counts))
    counts = counts[1:-1]
    gaps = spans.intersect(edges[spans.runs(counts == 0)], epochs)
    lengths, rate = gaps[:, 1] - gaps[:, 0], counts.sum() / spans.duration(epochs)
    is_gap = (lengths > _GAP_SECONDS) & (lengths * rate > _GAP_SPIKES)
    gaps, lengths = gaps[is_gap], lengths[is_gap]
    is_sure = lengths * rate > _SURE_GAP_SPIKES
    is_much = lengths.sum() > _MAX_GAP_SHARE * spans.duration(epochs)
    if not (is_much or is_sure.any()):
        return
    first, last = gaps[np.argmax(lengths)]
    text = (
        f"no unit fires for {lengths.sum():.0f} s in all, the longest from {first:.1f} to "
        f"{last:.1f} s, which no epoch explains; if nothing was recorded then, give epochs "
        "(--epochs)"
    )
    # A camera is often started a little before the amplifier, and stopped after it.
    is_inside = (gaps[:, 0] > start) & (gaps[:, 1] < end)
    if is_much or (is_sure & is_inside).any():
        notes.warn(text)
    else:
        notes.add(text)
