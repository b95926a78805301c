"""When each unit was observed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Int

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.recordings.arrays import chunks


@dataclass(frozen=True)
class Observed:
    """Units that were observed together share one schedule, which is stored once."""

    schedules: tuple[Spans, ...]
    schedule_of: Int[np.ndarray, " units"]

    @classmethod
    def together(cls, epochs: Spans, num_units: int) -> Self:
        return cls((epochs,), np.zeros(num_units, int))

    @classmethod
    def separately(cls, epochs: Sequence[Spans]) -> Self:
        """From each unit's own epochs."""
        distinct = {own.tobytes(): own for own in epochs}
        number_of = {key: number for number, key in enumerate(distinct)}
        numbers = np.array([number_of[own.tobytes()] for own in epochs])
        return cls(tuple(distinct.values()), numbers)

    @cached_property
    def epochs(self) -> Spans:
        """When any unit was observed."""
        return spans.union(*self.schedules)

    def of_unit(self, column: int) -> Spans:
        return self.schedules[self.schedule_of[column]]

    def within(self, limits: Spans) -> Self:
        schedules = tuple(spans.intersect(schedule, limits) for schedule in self.schedules)
        return type(self)(schedules, self.schedule_of)

    def holds(self, times: Times, columns: Int[np.ndarray, " times"]) -> Bool[np.ndarray, " times"]:
        """Whether each spike's unit was observed at its time."""
        inside = np.empty(len(times), bool)
        for part in chunks(len(times)):
            if len(self.schedules) == 1:
                inside[part] = spans.contains(self.schedules[0], times[part])
                continue
            numbers = self.schedule_of[columns[part]]
            order = np.argsort(numbers, kind="stable")
            ends = np.cumsum(np.bincount(numbers, minlength=len(self.schedules)))
            for schedule, rows in zip(self.schedules, np.split(order, ends[:-1]), strict=True):
                inside[part][rows] = spans.contains(schedule, times[part][rows])
        return inside


def with_ends(epochs: Spans) -> Spans:
    """Intervals that hold their own ends, as NWB's and pynapple's do, as half-open ones."""
    return spans.union(np.column_stack([epochs[:, 0], np.nextafter(epochs[:, 1], np.inf)]))
