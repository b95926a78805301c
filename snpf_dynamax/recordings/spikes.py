"""Spike times with their units, as every reader hands them over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.core.stated_units import in_seconds
from snpf_dynamax.recordings.arrays import as_numbers, as_times, chunks
from snpf_dynamax.recordings.marks import MarkRows, as_marks, side_by_side
from snpf_dynamax.recordings.notes import Notes, listed
from snpf_dynamax.recordings.observed import Observed

MAX_UNITS = 20_000  # beyond any sorting, so more suggest that the two arrays were swapped
UnitName = int | str
Trains = Mapping[UnitName, ArrayLike] | Sequence[ArrayLike]


class Counted(NamedTuple):
    """The bins that spikes came in, if they came as counts."""

    start: float
    width: float


class MarkedTrain(NamedTuple):
    """One electrode's unsorted spikes."""

    times: Times
    marks: MarkRows


@dataclass(frozen=True)
class Spikes:
    times: Times
    columns: Int[np.ndarray, " times"]
    """Each spike's place among the ``names``."""
    names: NDArray
    observed: Observed | None = None
    """``None`` if nothing says when the units were observed."""
    named_epochs: Mapping[str, Spans] = field(default_factory=dict)
    counted: Counted | None = None
    follows_tracking: bool = True
    """Whether the recording spans the tracking, even if more than that was observed."""
    marks: MarkRows | None = None
    """With these the spikes are unsorted, and the ``names`` are of electrodes."""
    labels: Mapping[str, str] = field(default_factory=dict)
    regions: Mapping[str, str] = field(default_factory=dict)
    """Both are by the units' names, where a file gives them."""

    @classmethod
    def labelled(cls, spike_times: ArrayLike, spike_units: ArrayLike) -> Self:
        """From each spike's time and unit."""
        times, labels = as_times("spike_times", spike_times), np.ravel(spike_units)
        if len(labels) != len(times):
            raise ValueError(
                f"spike_times has {len(times)} entries and spike_units {len(labels)}; "
                "give one unit for each spike"
            )
        if len(labels) == 0:
            raise ValueError("spike_times is empty; give at least one spike")
        names, columns = name_units(labels)
        return cls(times, columns, names)

    @classmethod
    def from_trains(cls, trains: Trains) -> Self:
        """From each unit's times, by its name or its place. Units without a spike are kept."""
        by_name = trains if isinstance(trains, Mapping) else dict(enumerate(_rows(trains)))
        times = [
            np.ravel(as_numbers("spike times", in_seconds("a train", train)))
            for train in by_name.values()
        ]
        sizes = [len(train) for train in times]
        if sum(sizes) == 0:
            raise ValueError("the trains are empty; give at least one spike")
        names, columns = name_units(np.array(list(by_name)))
        if len(names) < len(by_name):
            raise ValueError("two trains have the same name as text; rename one")
        return cls(as_times("spike_times", np.concatenate(times)), np.repeat(columns, sizes), names)

    @classmethod
    def from_marked_trains(cls, trains: Mapping[UnitName, MarkedTrain]) -> Self:
        spikes = cls.from_trains({name: train.times for name, train in trains.items()})
        fired = [train for train in trains.values() if len(train.times)]
        return replace(spikes, marks=side_by_side([as_marks(x.marks, len(x.times)) for x in fired]))

    def with_marks(self, marks: ArrayLike | None) -> Self:
        return self if marks is None else replace(self, marks=as_marks(marks, len(self.times)))

    def keep(self, kept: Bool[np.ndarray, " times"]) -> Self:
        if kept.all():
            return self
        marks = None if self.marks is None else self.marks[kept]
        return replace(self, times=self.times[kept], columns=self.columns[kept], marks=marks)

    def about(self, what: Literal["labels", "regions"]) -> NDArray:
        return np.array([getattr(self, what).get(name, "") for name in self.names.tolist()])

    def of_units(self, is_kept: Bool[np.ndarray, " units"]) -> Self:
        spikes, observed = self.keep(is_kept[self.columns]), self.observed
        if observed is not None:
            observed = Observed.separately(
                [observed.of_unit(x) for x in np.flatnonzero(is_kept).tolist()]
            )
        columns = (np.cumsum(is_kept) - 1).astype(np.int16)[spikes.columns]
        return replace(spikes, columns=columns, names=self.names[is_kept], observed=observed)

    def observed_in(self, observed: Observed, notes: Notes) -> Self:
        """With ``observed``, and without the spikes outside it, which are reported."""
        if len(observed.epochs) == 0 or not np.isfinite(observed.epochs).all():
            raise ValueError("the epochs are empty or endless; give a row of [start, end] for each")
        inside = observed.holds(self.times, self.columns)
        if not inside.any():
            raise ValueError(
                f"no spike lies in the epochs, which run from {observed.epochs.min():g} to "
                f"{observed.epochs.max():g}, and the spikes from {self.times.min():g} to "
                f"{self.times.max():g}; give both in seconds, on one clock"
            )
        if not inside.all():
            notes.add(f"{(~inside).sum():,} spikes outside their units' epochs are left out")
        return replace(self.keep(inside), observed=observed)

    def with_epochs(
        self,
        epochs: ArrayLike | None,
        unit_epochs: Mapping[UnitName, ArrayLike] | None,
        notes: Notes,
        tracked: Times | None = None,
    ) -> Self:
        """With the epochs that a user gave: for all units, for some, or neither.

        A unit with none was observed throughout, which includes the ``tracked`` times.
        """
        if epochs is None and not unit_epochs:
            return self
        own = {
            str(name): spans.as_spans("unit_epochs", x) for name, x in (unit_epochs or {}).items()
        }
        if unknown := set(own) - set(self.names):
            raise ValueError(
                f"unit_epochs names {listed(sorted(unknown))}; the units are {listed(self.names)}"
            )
        shared = spans.EVERYTHING if epochs is None else spans.as_spans("epochs", epochs)
        if self.observed is not None:
            before = [self.observed.of_unit(column) for column in range(len(self.names))]
        elif epochs is None:
            others = [] if tracked is None else [tracked]
            before = [self.whole_span(*own.values(), *others)] * len(self.names)
        else:
            before = [shared] * len(self.names)
        schedules = [
            spans.intersect(schedule, own[name]) if name in own else schedule
            for name, schedule in zip(self.names, before, strict=True)
        ]
        observed = Observed.separately(schedules).within(shared)
        follows = self.follows_tracking and epochs is None
        return replace(self.observed_in(observed, notes), follows_tracking=follows)

    def whole_span(self, *others: Spans) -> Spans:
        """From the first to the last of the spikes and of the ``others``."""
        last = np.nextafter(self.times.max(), np.inf)
        edges = np.concatenate([[self.times.min(), last], *map(np.ravel, others)])
        edges = edges[np.isfinite(edges)]
        return np.array([[edges.min(), edges.max()]])


def _rows(trains: Sequence[ArrayLike]) -> Sequence[ArrayLike]:
    """A list's trains, or those of one of MATLAB's cell arrays."""
    if isinstance(trains, np.ndarray) and trains.dtype == object:
        return list(trains.ravel())
    if isinstance(trains, np.ndarray) or any(np.ndim(train) == 0 for train in trains):
        raise ValueError(
            "trains must be a list or a dict with an array of times for each unit; "
            "for a matrix of counts, use Recording.from_counts"
        )
    return trains


def name_units(labels: NDArray) -> tuple[NDArray, Int[np.ndarray, " labels"]]:
    """The distinct names as text, in order, and each label's place among them."""
    if labels.dtype.kind in "OS":
        labels = labels.astype(str)
    distinct = np.unique(labels[:1])
    for part in chunks(len(labels)):
        distinct = np.union1d(distinct, np.unique(labels[part]))
        if len(distinct) > MAX_UNITS:
            raise ValueError(
                f"spike_units names over {len(distinct) - 1:,} units, past the limit of "
                f"{MAX_UNITS:,}; check that it is not swapped with spike_times"
            )
    columns = np.empty(len(labels), np.int16)
    for part in chunks(len(labels)):
        columns[part] = np.searchsorted(distinct, labels[part])
    if distinct.dtype.kind == "f":
        if not np.isfinite(distinct).all():
            raise ValueError("spike_units holds NaN; give every spike a unit")
        if (distinct % 1 == 0).all():
            distinct = distinct.astype(np.int64)
    return distinct.astype(str), columns
