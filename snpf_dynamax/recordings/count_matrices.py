"""Spikes that come already counted, or as a rate of events in each frame."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import sparse

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.recordings.arrays import as_numbers, as_times
from snpf_dynamax.recordings.notes import Notes
from snpf_dynamax.recordings.observed import Observed
from snpf_dynamax.recordings.resampling import sampling_interval
from snpf_dynamax.recordings.spikes import MAX_UNITS, Counted, Spikes

MAX_SPIKES = 2 * 10**8  # as times and units, 2 GB
_SKIPPED = 1.5  # bin widths between two ends; more means that bins are missing, less is jitter
_FEWEST_FOR_A_FACTOR = 50  # non-zero entries; so many are not all even by chance
_ROUNDING = 1e-3  # of a count, as a rate saved in single precision has

Values = Float[np.ndarray, "bins units"]


def spikes_from_counts(
    counts: ArrayLike | sparse.sparray,
    time: ArrayLike,
    notes: Notes,
    at_centres: bool = False,
    support: Spans | None = None,
) -> Spikes:
    """Spikes spread evenly through their bins, whose ends (or centres) are ``time``.

    A bin that reaches out of the ``support`` was observed only within it.
    """
    ends = as_times("time", time)
    if len(ends) < 2 or (np.diff(ends) <= 0).any():
        raise ValueError("time must be the end of each bin, for two or more bins in order")
    width = sampling_interval(ends)
    if at_centres:
        ends = ends + width / 2
    values = _as_matrix(counts, len(ends))
    is_known = ~np.isnan(values)
    whole = _whole_counts(np.where(is_known, values, 0), width, notes)

    follows_on = np.r_[False, np.diff(ends) < _SKIPPED * width]
    starts = np.where(follows_on, np.roll(ends, 1), ends - width)
    first_start = starts[0]
    if support is not None:
        starts, ends = _within(support, starts, ends)
    bins, units = np.nonzero(whole)
    sizes = whole[bins, units]
    ranks = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    shares = (ranks + 0.5) / np.repeat(sizes, sizes)
    times = np.repeat(starts[bins], sizes) + shares * np.repeat((ends - starts)[bins], sizes)

    def schedule(known: np.ndarray) -> Spans:
        return spans.union(np.column_stack([starts, ends])[known])

    if is_known.all():
        observed = Observed.together(schedule(is_known[:, 0]), values.shape[1])
    else:
        observed = Observed.separately([schedule(known) for known in is_known.T])
    labels = getattr(counts, "columns", None)
    has_names = labels is not None and len(set(map(str, labels))) == values.shape[1]
    names = np.array([str(name) for name in (labels if has_names else range(values.shape[1]))])  # type: ignore[union-attr]
    columns = np.repeat(units.astype(np.int16), sizes)
    return Spikes(
        times, columns, names, observed, counted=Counted(first_start, width), follows_tracking=False
    )


def _within(support: Spans, starts: Times, ends: Times) -> tuple[Times, Times]:
    """pynapple's default support runs from centre to centre, and says nothing of the ends."""
    centres = (starts + ends) / 2
    if len(support) == 0 or np.allclose(support.ravel()[[0, -1]], centres[[0, -1]], 0, 1e-6):
        return starts, ends
    low, high = support[np.maximum(np.searchsorted(support[:, 0], centres + 1e-9) - 1, 0)].T
    return np.clip(starts, np.minimum(low, centres), None), np.clip(
        ends, None, np.maximum(high, centres)
    )


def _as_matrix(counts: ArrayLike | sparse.sparray, bins: int) -> Values:
    values = as_numbers("counts", counts.toarray() if hasattr(counts, "toarray") else counts)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim == 2 and len(values) != bins == values.shape[1]:
        values = values.T
    if values.ndim != 2 or len(values) != bins:
        raise ValueError(
            f"counts has shape {values.shape} and time has {bins} entries; give (bins, units) "
            "counts and the end of each bin. Join trials in one matrix, with their true times"
        )
    if values.shape[1] > MAX_UNITS:
        raise ValueError(f"counts has {values.shape[1]:,} units, past the limit of {MAX_UNITS:,}")
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError(
            "counts holds negative or infinite values; give spike counts or event rates. "
            "Deconvolve fluorescence (dF/F) into events first, and do not z-score"
        )
    if not (values > 0).any():
        raise ValueError("counts holds no spike; give at least one")
    return values


def _whole_counts(values: Values, width: float, notes: Notes) -> Int[np.ndarray, "bins units"]:
    positive: Times = values[values > 0]
    step = positive.min()
    multiples = positive / step
    is_many = len(positive) >= _FEWEST_FOR_A_FACTOR
    is_scaled = is_many and np.abs(multiples - multiples.round()).max() < _ROUNDING
    is_scaled = is_scaled and multiples.max() < 1 / _ROUNDING  # any numbers fit a fine enough step
    if is_scaled and step != 1:
        kind = "spikes per second" if np.isclose(step * width, 1, 0.01) else "scaled counts"
        notes.warn(f"every value is a multiple of {step:.4g}, so they are read as {kind}")
        values = values / step
    elif (positive % 1 != 0).any():
        notes.warn(
            "the values are not whole counts, so they are read as event rates of any scale: "
            "each unit's typical event counts as one spike"
        )
        # Weighting by size ignores the many tiny values that deconvolution leaves.
        typical = (values**2).sum(axis=0) / np.maximum(values.sum(axis=0), 1e-300)
        totals = np.cumsum(values / np.maximum(typical, 1e-300), axis=0)
        values = np.diff(totals.round(), axis=0, prepend=0)  # remainders carry over to later bins
    if values.sum() > MAX_SPIKES:
        raise ValueError(
            f"counts sums to {values.sum():.3g} spikes, past the limit of {MAX_SPIKES:,}; "
            "split it or, if they are not counts, scale them down"
        )
    return values.round().astype(np.int32)
