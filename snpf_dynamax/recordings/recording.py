"""Sorted spikes and tracked behaviour on one clock."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from snpf_dynamax.recordings.binning import Bins
from snpf_dynamax.recordings.tracking import resample

MAX_UNITS = 20_000
_MAX_SPAN_RATIO = 200  # a sleep session may add tens of times the tracked span; milliseconds, 1000


def _seconds(name: str, values: ArrayLike) -> NDArray:
    times = _numbers(name, values)
    times = times[:, 0] if times.ndim == 2 and times.shape[1] == 1 else times
    if times.ndim != 1:
        raise ValueError(f"{name} has shape {times.shape}; give one time for each entry")
    if not np.isfinite(times).all():
        raise ValueError(f"{name} holds NaN or infinity; remove those entries")
    return times


def _numbers(name: str, values: ArrayLike) -> NDArray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers") from error


def _name_units(labels: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct names as text, in order, and each label's place among them."""
    if labels.dtype.kind == "f":
        if not np.isfinite(labels).all():
            raise ValueError("spike_units holds NaN; give every spike a unit")
        labels = labels.astype(np.int64) if (labels % 1 == 0).all() else labels
    labels = labels.astype(str) if labels.dtype.kind in "OS" else labels
    names = np.unique(labels)
    if len(names) > MAX_UNITS:
        raise ValueError(
            f"spike_units names {len(names):,} units, past the limit of {MAX_UNITS:,}; "
            "check that it is not swapped with spike_times"
        )
    return names.astype(str), np.searchsorted(names, labels).astype(np.int32)


class Recording:
    """Spike times and, optionally, the behaviour to fit or to score against.

    Args:
        spike_times: Seconds, in any order.
        spike_units: Each spike's unit: numbers or names.
        time: The behaviour's time stamps, in seconds on the same clock.
        position: One row for each time stamp. NaN is untracked.

    Attributes:
        unit_names: The units as text, in the order of the columns of counts.
        start: Where the recording begins: the first time stamp or, with none, the first spike.
        end: Where it ends.
    """

    def __init__(
        self,
        spike_times: ArrayLike,
        spike_units: ArrayLike,
        time: ArrayLike | None = None,
        position: ArrayLike | None = None,
    ) -> None:
        self.spike_times, labels = _seconds("spike_times", spike_times), np.ravel(spike_units)
        if len(labels) != len(self.spike_times):
            raise ValueError(
                f"spike_times has {len(self.spike_times)} entries and spike_units {len(labels)}; "
                "give one unit for each spike"
            )
        if len(labels) == 0:
            raise ValueError("spike_times is empty; give at least one spike")
        self.unit_names, self._columns = _name_units(labels)
        self.time: NDArray | None = None
        self.position: NDArray | None = None
        if (time is None) != (position is None):
            raise ValueError("give both time and position, or neither")
        if time is not None and position is not None:
            self._set_behaviour(_seconds("time", time), _numbers("position", position))
        span = self.spike_times if self.time is None else self.time
        self.start, self.end = float(span.min()), float(span.max())
        self._origin = self.start

    def _set_behaviour(self, time: NDArray, position: NDArray) -> None:
        position = position[:, None] if position.ndim == 1 else position
        if position.ndim != 2 or len(position) != len(time) or position.shape[1] == 0:
            raise ValueError(
                f"position has shape {position.shape} and time has {len(time)} entries; "
                "give one row for each time stamp"
            )
        if len(np.unique(time)) < 2:
            raise ValueError("time has fewer than two distinct stamps; give the whole path")
        order = np.argsort(time, kind="stable")
        self.time, self.position = time[order], position[order]
        spikes, tracked = (np.quantile(x, [0.01, 0.99]) for x in (self.spike_times, time))
        ratio = np.ptp(spikes) / max(np.ptp(tracked), 1e-30)
        inside = (self.spike_times >= time.min()) & (self.spike_times <= time.max())
        too_short = ratio < 1 / _MAX_SPAN_RATIO and len(self.spike_times) > 100
        if ratio > _MAX_SPAN_RATIO or too_short or not inside.any():
            raise ValueError(
                f"the spans do not match: spikes run from {self.spike_times.min():g} to "
                f"{self.spike_times.max():g} and behaviour from {time.min():g} to {time.max():g}; "
                "give both in seconds (not samples or milliseconds), on one clock"
            )

    @classmethod
    def from_trains(
        cls, trains: Mapping[Any, ArrayLike], time: Any = None, position: Any = None
    ) -> Self:
        """From each unit's spike times, by its name. Units without a spike are kept."""
        times = [np.ravel(_numbers("spike times", train)) for train in trains.values()]
        names, columns = _name_units(np.array(list(trains)))
        recording = cls(
            np.concatenate([[], *times]), np.repeat(columns, list(map(len, times))), time, position
        )
        recording._columns = recording.unit_names.astype(np.int32)[recording._columns]
        recording.unit_names = names
        return recording

    @classmethod
    def from_pynapple(cls, spikes: Any, behaviour: Any = None) -> Self:
        """From a pynapple ``TsGroup``, and a ``Tsd`` or ``TsdFrame``."""
        trains = {unit: spikes[unit].t for unit in spikes.keys()}  # noqa: SIM118
        tracking = () if behaviour is None else (behaviour.t, np.asarray(behaviour.values))
        return cls.from_trains(trains, *tracking)

    @property
    def spike_units(self) -> NDArray:
        """Each spike's unit name."""
        return self.unit_names[self._columns]

    def between(self, start: float, end: float) -> Self:
        """The part from ``start`` to ``end``. It holds no later behaviour."""
        if not start < end:
            raise ValueError(f"start is {start} and end {end}; give start < end")
        part = copy.copy(self)
        part.start, part.end = float(start), float(end)
        if self.time is not None and self.position is not None:
            first = max(int(np.searchsorted(self.time, start, "right")) - 1, 0)
            rows = slice(first, np.searchsorted(self.time, end, "right"))
            part.time, part.position = self.time[rows], self.position[rows]
        return part

    def split(self, train_fraction: float = 0.6) -> tuple[Self, Self]:
        """The first ``train_fraction`` of the time span, and the rest."""
        if not 0 < train_fraction < 1:
            raise ValueError(f"train_fraction is {train_fraction}; give a share between 0 and 1")
        middle = self.start + train_fraction * (self.end - self.start)
        return self.between(self.start, middle), self.between(middle, self.end)

    def _bins(self, bin_width: float) -> Bins:
        return Bins.spanning(self._origin, self.start, self.end, bin_width)

    def bin_times(self, bin_width: float) -> NDArray:
        """The end of each whole bin. The parts of a recording share one set of bins."""
        return self._bins(bin_width).ends

    def counts(self, bin_width: float) -> sparse.csr_array:
        """Sparse ``(bins, units)`` counts in half-open bins, which ``model.filter`` takes as is."""
        bins = self._bins(bin_width)
        return bins.count_spikes(self.spike_times, self._columns, len(self.unit_names))

    def behaviour(self, bin_width: float, period: float = 0.0) -> NDArray:
        """The tracked value at each bin's end, and NaN in gaps.

        For an angle, give a full turn as ``period``. It comes back unwrapped.
        """
        if self.time is None or self.position is None:
            raise ValueError("the recording has no behaviour; give a behaviour file or arrays")
        time, offsets = self.time - self._origin, self._bins(bin_width).offsets
        if not period:
            return resample(time, self.position, offsets, circular=False)
        if self.position.shape[1] != 1:
            raise ValueError(f"position has {self.position.shape[1]} columns; an angle has one")
        largest = np.abs(self.position[np.isfinite(self.position)]).max(initial=0)
        if largest > 1.01 * period:
            raise ValueError(
                f"the angle reaches {largest:g}, past a full turn of {period:.4g}; wrap it or, "
                "if it is in degrees, pass degrees=True (--degrees)"
            )
        per_radian = period / (2 * np.pi)
        return resample(time, self.position / per_radian, offsets, circular=True) * per_radian
