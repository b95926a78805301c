"""Half-open time bins, and spikes counted in them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

MAX_BINS = 20_000_000


def whole_bins(seconds: NDArray | float, width: float, clock: float) -> NDArray:
    """How many whole bins fit in ``seconds``, forgiving rounding in times near ``clock``."""
    slack = max(2 * np.spacing(abs(clock)), 1e-8 * width)
    return np.floor((np.asarray(seconds) + slack) / width)


@dataclass(frozen=True)
class Bins:
    """``count`` bins ``[start, end)`` of one ``width``, from bin ``first`` after ``origin``."""

    origin: float
    width: float
    first: int
    count: int

    @classmethod
    def spanning(cls, origin: float, start: float, end: float, width: float) -> "Bins":
        """The bins that end after ``start`` and by ``end``."""
        if not (np.isfinite(width) and width > 0):
            raise ValueError(f"bin_width is {width}; give a positive number of seconds")
        first, last = whole_bins(
            np.array([start, end]) - origin, width, abs(origin) + abs(end - origin)
        )
        if last - first > MAX_BINS:
            raise ValueError(
                f"the span from {start:g} to {end:g} s holds {last - first:.3g} bins of "
                f"{width:g} s, past the limit of {MAX_BINS:,}; "
                "remove any stray time stamp, or widen the bins"
            )
        if last <= first:
            raise ValueError(
                f"the span from {start:g} to {end:g} s holds no bin of {width:g} s; narrow the bins"
            )
        return cls(origin, width, int(first), int(last - first))

    @property
    def offsets(self) -> NDArray:
        """Each bin's end, in seconds after ``origin``."""
        return (self.first + 1 + np.arange(self.count)) * self.width

    @property
    def ends(self) -> NDArray:
        """Each bin's end, on the recording's clock."""
        return self.origin + self.offsets

    def count_spikes(self, times: NDArray, columns: NDArray, num_units: int) -> sparse.csr_array:
        """Sparse ``(bins, units)`` counts. Spikes outside the bins are left out."""
        clock = abs(self.origin) + (self.first + self.count) * self.width
        rows = whole_bins(times - self.origin, self.width, clock)
        rows -= self.first
        inside = (rows >= 0) & (rows < self.count)
        cells = rows[inside].astype(np.int32), columns[inside].astype(np.int32, copy=False)
        del rows
        ones = np.ones(len(cells[0]), np.int32)
        return sparse.coo_array((ones, cells), shape=(self.count, num_units)).tocsr()
