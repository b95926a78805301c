"""Spikes that wait for their bins to be complete, and time that their source lost."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.exposure import Exposure
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.recordings.arrays import as_numbers
from snpf_dynamax.recordings.binning import whole_bins
from snpf_dynamax.recordings.marks import MarkRows, as_marks, widened

MAX_WAITING = 10_000_000  # spikes
UNKNOWN = -1


class Arrivals(NamedTuple):
    """Spikes, with their places among the units or, if they have marks, the electrodes."""

    times: Times
    columns: Int[np.ndarray, " times"]
    marks: MarkRows | None = None

    def rows(self, chosen: slice | NDArray) -> "Arrivals":
        marks = None if self.marks is None else self.marks[chosen]
        return Arrivals(self.times[chosen], self.columns[chosen], marks)

    def joined(self, others: "Arrivals") -> "Arrivals":
        times = np.concatenate((self.times, others.times))
        columns = np.concatenate((self.columns, others.columns))
        if self.marks is None or others.marks is None:
            return Arrivals(times, columns)
        return Arrivals(times, columns, np.concatenate((self.marks, others.marks)))


class Inbox:
    """Bins are numbered from ``start``.

    Attributes:
        column_of: By the name of each unit or electrode, and by its number if it is one.
        waiting: In order of time.
        lost: The unobserved time in bins that are not yet complete.
        num_late: The spikes whose bins were already complete.
    """

    def __init__(self, average: ModelAverage, start: float) -> None:
        cells = average.cells
        self.start, self._width = start, average.bin_width
        names = (average.unit_names if cells is None else cells.electrodes).tolist()
        self._num_columns = len(names)
        self.column_of: dict[str | int, int] = {name: x for x, name in enumerate(names)}
        for column, name in enumerate(names):
            if name.removeprefix("-").isdecimal() and str(int(name)) == name:
                self.column_of[int(name)] = column
        marks = None if cells is None else np.zeros((0, cells.num_features), np.float32)
        self.waiting = Arrivals(np.zeros(0), np.zeros(0, int), marks)
        self.lost: Spans = np.zeros((0, 2))
        self.num_late = 0

    def checked(self, times: ArrayLike, units: NDArray, marks: ArrayLike | None) -> Arrivals:
        """A user's spikes. A unit that the decoder lacks has the column ``UNKNOWN``."""
        seconds = as_numbers("spike_times", times).ravel()
        if len(seconds) != len(units) or not np.isfinite(seconds).all():
            raise ValueError("give each spike a finite time in seconds, and one unit")
        if len(seconds) + len(self.waiting.times) > MAX_WAITING:
            raise ValueError(
                f"over {MAX_WAITING:,} spikes would wait; push fewer, or move until on"
            )
        columns = np.array([self.column_of.get(unit, UNKNOWN) for unit in units.tolist()], int)
        if self.waiting.marks is None:
            if marks is not None:
                raise ValueError("this decoder was fitted without marks; leave them out")
            return Arrivals(seconds, columns)
        if len(seconds) == 0:
            return self.waiting.rows(slice(0))
        if marks is None:
            raise ValueError("this decoder's spikes are unsorted; give their marks too")
        rows, features = as_marks(marks, len(seconds)), self.waiting.marks.shape[1]
        if rows.shape[1] != features:
            if rows.shape[1] > features or not isinstance(marks, list | tuple):
                raise ValueError(
                    f"the marks have {rows.shape[1]} features and the decoder was fitted to "
                    f"{features}; give the same ones, with NaN for any that are unknown"
                )
            rows = widened(rows, features)
        return Arrivals(seconds, columns, rows)

    def bins_before(self, times: Times | float, now: float) -> NDArray:
        """How many are complete at each of these ``times``, which lie near ``now``."""
        return whole_bins(times - self.start, self._width, abs(self.start) + abs(now - self.start))

    def add(self, spikes: Arrivals) -> None:
        if len(spikes.times):
            joined = self.waiting.joined(spikes)
            self.waiting = joined.rows(joined.times.argsort(kind="stable"))

    def _edges(self, first: int, count: int) -> Times:
        return self.start + self._width * np.arange(first, first + count)

    def _shares(self, first: int, count: int) -> Float[np.ndarray, " bins"]:
        """Of each bin, what was observed."""
        edges = self._edges(first, count + 1)
        observed = spans.subtract(edges[None, [0, -1]], self.lost)
        return Exposure(edges[:-1], self._width, (observed,), np.zeros(1, int)).of_any_unit()

    def next_run(self, first: int, last: int, most: int) -> tuple[int, bool]:
        """How many bins from ``first`` on are alike, and whether they were observed at all."""
        count = min(last - first, most)
        if len(self.lost) == 0:
            return count, True
        is_observed = self._shares(first, count) > 0
        if (is_observed != is_observed[0]).any():
            count = int(np.argmax(is_observed != is_observed[0]))
        elif not is_observed[0]:
            end = self.start + self._width * last
            resumed = int(self.bins_before(min(self.lost[0, 1], end), end))
            count = max(count, min(resumed, last) - first)
        return count, bool(is_observed[0])

    def remove(self, first: int, count: int) -> tuple[Int[np.ndarray, " times"], Arrivals]:
        """Complete some bins. It gives their spikes, and each one's bin among them."""
        end = self.start + self._width * (first + count)
        waiting = self.waiting
        bins = self.bins_before(waiting.times[: waiting.times.searchsorted(end)], end) - first
        late, done = bins.searchsorted((0, count)).tolist()
        self.num_late += late
        self.waiting = waiting.rows(slice(done, None))
        bins, due = bins[late:done].astype(int), waiting.rows(slice(late, done))
        if len(self.lost):
            is_observed = ~spans.contains(self.lost, due.times)
            bins, due = bins[is_observed], due.rows(is_observed)
            self.lost = self.lost[self.lost[:, 1] > end]
        return bins, due

    def take(self, first: int, count: int) -> tuple[NDArray, MarkRows | None, NDArray | float]:
        """Complete observed bins: their counts, their marks in that order, and their seconds."""
        shares = self._shares(first, count)[:, None] if len(self.lost) else 1.0
        bins, due = self.remove(first, count)
        cells = bins * self._num_columns + due.columns
        counts = np.bincount(cells, minlength=count * self._num_columns).reshape(count, -1)
        marks = None if due.marks is None else due.marks[cells.argsort(kind="stable")]
        return counts, marks, self._width * shares

    def arrays(self) -> dict[str, NDArray]:
        """Under their keys in a file, with times from ``start``."""
        times, columns, marks = self.waiting
        arrays = {"times": times - self.start, "columns": columns, "lost": self.lost - self.start}
        arrays |= {} if marks is None else {"marks": marks}
        return {f"inbox.{key}": values for key, values in arrays.items()}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        times, columns = arrays["inbox.times"] + self.start, arrays["inbox.columns"]
        if len(times) != len(columns) or not np.isin(columns, range(self._num_columns)).all():
            raise ValueError("its waiting spikes do not suit this decoder")
        self.waiting = Arrivals(times, columns, arrays.get("inbox.marks"))
        self.lost = arrays["inbox.lost"] + self.start
