"""Turning what a user gives into plain arrays."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.core.spans import Times
from snpf_dynamax.core.stated_units import in_seconds

_CHUNK = 2**21  # spikes; temporary arrays then take tens of megabytes, however many there are


def as_numbers(name: str, values: ArrayLike) -> NDArray:
    """Floats, with masked entries as NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers") from error


def as_times(name: str, values: ArrayLike) -> Times:
    """Finite seconds, from a vector, a column or one of MATLAB's rows."""
    times = as_numbers(name, in_seconds(name, values))
    if times.ndim == 2 and 1 in times.shape:
        times = times.ravel()
    if times.ndim != 1:
        raise ValueError(f"{name} has shape {times.shape}; give one time for each entry")
    if not np.isfinite(times).all():
        raise ValueError(f"{name} holds NaN or infinity; remove those entries")
    return times


def chunks(count: int) -> Iterator[slice]:
    """Slices that cover ``count`` entries. There is at least one."""
    for start in range(0, max(count, 1), _CHUNK):
        yield slice(start, start + _CHUNK)
