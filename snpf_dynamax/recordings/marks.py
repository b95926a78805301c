"""Each spike's waveform features, as one array."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from snpf_dynamax.recordings.arrays import as_numbers

MarkRows = Float[np.ndarray, "spikes features"]
"""In float32, which halves the largest array of a recording. NaN is unknown or absent."""

MAX_FEATURES = 64  # twice a shank's principal components; more suggest whole waveforms


def as_marks(marks: ArrayLike, num_spikes: int) -> MarkRows:
    """From rows, one of MATLAB's transposes, one feature's values, or rows of unequal lengths."""
    if _is_ragged(marks):
        rows = _padded_rows(marks)  # type: ignore[arg-type]
    else:
        rows = marks if getattr(marks, "dtype", None) == np.float32 else as_numbers("marks", marks)  # type: ignore[assignment]
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim == 2 and len(rows) != num_spikes == rows.shape[1]:
        rows = rows.T
    if rows.ndim != 2 or len(rows) != num_spikes or rows.shape[1] == 0:
        raise ValueError(
            f"marks has shape {rows.shape} and there are {num_spikes:,} spikes; give a row of "
            "features for each, such as its peak on each channel"
        )
    if rows.shape[1] > MAX_FEATURES:
        raise ValueError(
            f"marks has {rows.shape[1]} features, past the limit of {MAX_FEATURES}; give each "
            "channel's peak or a few principal components, and not whole waveforms"
        )
    with np.errstate(over="ignore"):  # an infinite mark is only a wild one
        return np.asarray(np.ma.filled(rows, np.nan), np.float32)


def side_by_side(by_electrode: Sequence[MarkRows]) -> MarkRows:
    """Each electrode's marks below the last one's, with NaN for the features that it lacks."""
    width = max(rows.shape[1] for rows in by_electrode)
    return np.vstack([widened(rows, width) for rows in by_electrode])


def widened(marks: MarkRows, width: int) -> MarkRows:
    return np.pad(marks, ((0, 0), (0, width - marks.shape[1])), constant_values=np.nan)


def _is_ragged(marks: ArrayLike) -> bool:
    is_of_rows = isinstance(marks, list | tuple) or (
        isinstance(marks, np.ndarray) and marks.dtype == object and marks.ndim == 1
    )
    return is_of_rows and any(np.ndim(row) == 1 for row in marks)  # type: ignore[union-attr]


def _padded_rows(marks: Sequence[ArrayLike]) -> MarkRows:
    rows = [np.ravel(as_numbers("marks", row)) for row in marks]
    lengths = np.array([len(row) for row in rows])
    padded = np.full((len(rows), lengths.max()), np.nan)
    padded[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(rows)
    return padded
