"""Half-open time bins, and spikes counted in them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from snpf_dynamax.core.spans import Times
from snpf_dynamax.recordings.arrays import chunks

MAX_BINS = 20_000_000  # over five hours in milliseconds; one number for each takes 160 MB


def rounding_slack(width: float, clock: float) -> float:
    """A time near ``clock`` that is this little before a bin's edge is on it."""
    return max(2 * math.ulp(clock), 1e-8 * width)


def whole_bins(seconds: ArrayLike, width: float, clock: float) -> NDArray:
    """How many whole bins fit in ``seconds``, forgiving rounding in times near ``clock``."""
    return np.floor((np.asarray(seconds) + rounding_slack(width, clock)) / width)


@dataclass(frozen=True)
class Bins:
    """``count`` bins ``[start, end)`` of one ``width``, from bin ``first`` after ``origin``."""

    origin: float
    width: float
    first: int
    count: int

    @classmethod
    def spanning(
        cls, origin: float, start: float, end: float, width: float, to_the_last: bool
    ) -> Self:
        """The bins that end after ``start`` and by ``end``; ``to_the_last``, also one across it."""
        if not (np.isfinite(width) and width > 0):
            raise ValueError(f"bin_width is {width}; give a positive number of seconds")
        clock = abs(origin) + abs(end - origin)
        first = whole_bins(start - origin, width, clock)
        last = whole_bins(end - origin, width, clock)
        if to_the_last:
            last = -whole_bins(origin - end, width, clock)
        if last - first > MAX_BINS:
            raise ValueError(
                f"the span from {start:g} to {end:g} s holds {last - first:.3g} bins of "
                f"{width:g} s, past the limit of {MAX_BINS:,}; "
                "remove any stray time stamp, widen the bins, or restrict it to one day"
            )
        if last <= first:
            raise ValueError(
                f"the span from {start:g} to {end:g} s holds no bin of {width:g} s; narrow the bins"
            )
        return cls(origin, width, int(first), int(last - first))

    @property
    def offsets(self) -> Times:
        """Each bin's end, in seconds after ``origin``."""
        return (self.first + 1 + np.arange(self.count)) * self.width

    @property
    def ends(self) -> Times:
        """Each bin's end, on the recording's clock."""
        return self.origin + self.offsets

    def rows_of(self, times: Times) -> Int[np.ndarray, " times"]:
        """Each time's bin, or -1 if it is in none."""
        clock = abs(self.origin) + abs(self.first + self.count) * self.width
        rows = whole_bins(times - self.origin, self.width, clock) - self.first
        return np.where((rows >= 0) & (rows < self.count), rows, -1).astype(np.int32)

    def count_spikes(
        self, times: Times, columns: Int[np.ndarray, " times"], num_units: int
    ) -> sparse.csr_array:
        """Sparse ``(bins, units)`` counts. Spikes outside the bins are left out."""
        parts = []
        for part in chunks(len(times)):
            rows = self.rows_of(times[part])
            inside = rows >= 0
            cells = rows[inside], columns[part][inside].astype(np.int32)
            ones = np.ones(inside.sum(), np.int32)
            parts.append(sparse.coo_array((ones, cells), shape=(self.count, num_units)).tocsr())
        # Adding like sizes keeps the work near linear, and the copies to one.
        while len(parts) > 1:
            parts.append(parts.pop(0) + parts.pop(0))
        return parts[0]
