"""Checking the counts and marks that a user gives. The decoder's streams do so without JAX."""

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray
from scipy import sparse

_CHECKED_AT_ONCE = 2**22  # counts; the temporary copies then stay within tens of megabytes


def as_numeric(name: str, value: object) -> NDArray:
    """Numbers as an array, with masked and blank entries as NaN."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error


def check_marks(
    marks: NDArray, num_bins: int, totals: Int[np.ndarray, " bins"] | None, features: int
) -> NDArray:
    """``(spikes, features)`` or ``(bins, slots, features)``, for so many spikes in each bin."""
    if marks.size == 0 and marks.ndim < 3:
        marks = marks.reshape(0, features)
    if marks.ndim not in (2, 3) or marks.shape[-1] != features:
        raise ValueError(f"marks has shape {marks.shape}; give it shape (spikes, {features})")
    needed = 1 if totals is None else totals.max()
    if marks.ndim == 3 and (len(marks) != num_bins or marks.shape[1] < needed):
        raise ValueError(
            f"marks has shape {marks.shape}; give it {num_bins} bins of at least "
            f"{needed} slots, or a row for each spike"
        )
    if marks.ndim == 2 and totals is not None and len(marks) != totals.sum():
        raise ValueError(
            f"marks has {len(marks):,} rows and the counts {totals.sum():,} spikes; give a "
            "row for each spike, and use mask= for bins that you wish to leave out"
        )
    return marks


def check_count_shape(shape: tuple[int, ...], columns: int, kind: str) -> None:
    if shape and shape[0] == 0:
        raise ValueError(f"emissions has no bins (shape {shape}); give at least one")
    if len(shape) != 2:
        raise ValueError(
            f"emissions has shape {shape}; give counts as (bins, {kind}s) = (bins, {columns})"
        )
    if shape[1] != columns and shape[0] == columns:
        raise ValueError(
            f"emissions has shape {shape}, which looks transposed: the model has {columns} "
            f"{kind}s; pass emissions.T"
        )
    if shape[1] != columns:
        raise ValueError(
            f"emissions has {shape[1]} {kind}s (columns) and the model has {columns}; "
            f"give one column for each {kind}"
        )


def check_count_values(counts: NDArray | sparse.csr_array, mask: NDArray | None) -> None:
    values = counts
    if not isinstance(counts, np.ndarray):
        values, mask = counts.data[:, None], None
    if values.dtype.kind in "bu" or (values.dtype.kind == "i" and values.min(initial=0) >= 0):
        return
    step = max(_CHECKED_AT_ONCE // values.shape[1], 1)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        if mask is not None:
            part = np.where(mask[start : start + step], part, 0)
        if (part < 0).any():
            raise ValueError(
                f"emissions holds a negative count, {np.nanmin(part):g}; "
                "give spike counts, with NaN for missing ones"
            )
        if values.dtype.kind == "f":
            broken = np.isinf(part) | (part > np.floor(part))
            if broken.any():
                raise ValueError(
                    f"emissions holds a fractional or infinite count, {part[broken][0]:g}; "
                    "give whole (integer) spike counts, not rates"
                )
