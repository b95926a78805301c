"""Spikes and tracked behaviour on one clock."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from snpf_dynamax.core import spans
from snpf_dynamax.core.exposure import Exposure, ObservedCounts
from snpf_dynamax.core.marked_spikes import MarkedSpikes
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.recordings import clocks, wrapping
from snpf_dynamax.recordings.binning import Bins
from snpf_dynamax.recordings.count_matrices import spikes_from_counts
from snpf_dynamax.recordings.notes import Notes, listed
from snpf_dynamax.recordings.observed import Observed, with_ends
from snpf_dynamax.recordings.readers import in_memory
from snpf_dynamax.recordings.resampling import resample
from snpf_dynamax.recordings.spikes import Spikes, Trains, UnitName
from snpf_dynamax.recordings.summary import summarize
from snpf_dynamax.recordings.tracking import Tracking

if TYPE_CHECKING:
    import pynapple
    from spikeinterface import BaseSorting

# Where the first and last spike mark the ends, the true ends may lie this much further: so many
# seconds, or so many of the population's mean intervals.
_SLACK_SECONDS, _SLACK_INTERVALS = 1.0, 20
_FEW_SPIKES = 0.01  # of all; recording usually runs a little longer than tracking
_SAME_TIME = 1e-6  # seconds; above the rounding of any clock, and below any sampling interval
_SAME_WIDTH = 0.01  # of a counted bin, so that 0.0333 may stand for 1/30


class Recording:
    """Spike times and, optionally, the behaviour to fit or to score against.

    Args:
        spike_times: Seconds, in any order.
        spike_units: Each spike's unit: numbers or names. With ``marks``, its tetrode or shank.
        time: The behaviour's time stamps, in seconds on the same clock.
        position: One row for each time stamp, of at most 32 columns. NaN is untracked.
        epochs: Rows of ``[start, end]``: when the units were observed. Outside them they are
            missing, not silent. By default they were observed throughout.
        unit_epochs: The same for single units, by name, where they were observed for less.
        marks: For unsorted spikes, a row of up to 64 waveform features for each. Give NaN, or
            shorter rows, where an electrode has fewer.
        position_names: A name for each column of ``position``.
        position_units: Such as ``"cm"``: one for all columns, or one for each.
        period: The length of a turn or a lap, if the behaviour wraps.

    Attributes:
        unit_names: The units, or the electrodes of unsorted spikes, as text and in the order of the
            columns of counts.
        start: Where the recording begins: at its epochs if you gave any, or else the first time
            stamp or, with none, the first spike.
        end: Where it ends.
        time, position, position_names, position_units, period: The behaviour, in order of time.
        named_epochs: Intervals that the file names, such as ``"trials"``, for ``restrict``.
        notes: What was left out in reading, and what looks wrong.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.Recording([0.5, 1.5, 8.5], ["a", "b", "a"], epochs=[[0, 2], [8, 10]])
        Recording(units=2, spikes=3, start=0, end=10, epochs=2)
    """

    def __init__(
        self,
        spike_times: ArrayLike,
        spike_units: ArrayLike,
        time: ArrayLike | None = None,
        position: ArrayLike | None = None,
        *,
        epochs: ArrayLike | None = None,
        unit_epochs: Mapping[UnitName, ArrayLike] | None = None,
        marks: ArrayLike | None = None,
        position_names: Sequence[str] | None = None,
        position_units: str | Sequence[str] = "",
        period: float = 0.0,
    ) -> None:
        notes = Notes()
        tracking = _tracking(time, position, position_names, position_units, period)
        spikes = Spikes.labelled(spike_times, spike_units).with_marks(marks)
        tracked = tracking.time if tracking else None
        self._assemble(spikes.with_epochs(epochs, unit_epochs, notes, tracked), tracking, notes)

    @classmethod
    def _from_parts(cls, spikes: Spikes, tracking: Tracking | None, notes: Notes) -> Self:
        recording = cls.__new__(cls)
        recording._assemble(spikes, tracking, notes)
        return recording

    def _assemble(self, spikes: Spikes, tracking: Tracking | None, notes: Notes) -> None:
        self._spikes, self._is_part = spikes, False
        self.unit_names, self.named_epochs = spikes.names, dict(spikes.named_epochs)
        self.time: NDArray | None = None
        self.position: NDArray | None = None
        self.position_names: tuple[str, ...] = ()
        self.position_units: tuple[str, ...] = ()
        self.period = 0.0
        self._constant_columns: dict[int, float] = {}
        extent = spikes.times if spikes.observed is None else spikes.observed.epochs
        self.start, self.end = float(extent.min()), float(extent.max())
        if tracking is not None:
            clocks.check_one_clock(spikes.times, tracking.time, notes)
            self._set_behaviour(tracking.cleaned(notes))
        self._note_untracked_spikes(notes)
        self._origin = self.start if spikes.counted is None else spikes.counted.start
        if len(observed := spans.intersect(self.epochs, self._window)):
            clocks.report_silent_gaps(spikes.times, observed, notes)
        self.notes = tuple(notes.lines)

    def _set_behaviour(self, tracking: Tracking) -> None:
        self.time, self.position, self.period = tracking.time, tracking.position, tracking.period
        self.position_names, self.position_units = tracking.names, tracking.units
        self._constant_columns = tracking.constants
        if self._spikes.follows_tracking:
            self.start, self.end = float(tracking.time[0]), float(tracking.time[-1])

    def _note_untracked_spikes(self, notes: Notes) -> None:
        times = self._spikes.times
        outside = np.count_nonzero(times < self.start) + np.count_nonzero(times > self.end)
        if outside > _FEW_SPIKES * len(times):
            notes.add(
                f"{outside / len(times):.0%} of the spikes lie outside the behaviour's span, from "
                f"{times.min():.1f} to {times.max():.1f} s; restrict (--decode) reaches them"
            )

    def __repr__(self) -> str:
        shown = {
            "units" if self._spikes.marks is None else "electrodes": len(self.unit_names),
            "spikes": len(self.spike_times),
            "start": self.start,
            "end": self.end,
            "epochs": len(self.epochs),
            "behaviour": list(self.position_names) or None,
        }
        return describe("Recording", shown)

    def summary(self, short: bool = False) -> str:
        """Say what the recording holds, what was left out, and what looks wrong.

        Args:
            short: Leave out the named epochs and the table of units.

        Returns:
            Lines of text, as ``snpf info`` prints them.

        Example:
            >>> import snpf_dynamax as sd
            >>> print(sd.Recording([0.5, 1.5], ["a", "b"], epochs=[[0, 2]]).summary(short=True))
            Spikes: 2 from 2 units, at 0.5 to 0.5 Hz (median 0.5)
            Observed: 0.0 to 2.0 s
            Behaviour: none
        """
        tracking = None
        if self.time is not None and self.position is not None:
            about = self.position_names, self.position_units, self.period
            tracking = Tracking(self.time, self.position, *about)
        observed = self._observed().within(with_ends(self.epochs))
        return summarize(self._spikes, observed, tracking, self.notes, short)

    def _summary_for(self, period: float | None) -> str:
        """The short summary, for a decoder that was told how the behaviour wraps."""
        told = copy.copy(self)
        told.period = self.period if period is None else period
        return told.summary(short=True)

    @classmethod
    def from_trains(
        cls,
        trains: Trains,
        time: ArrayLike | None = None,
        position: ArrayLike | None = None,
        *,
        epochs: ArrayLike | None = None,
        unit_epochs: Mapping[UnitName, ArrayLike] | None = None,
    ) -> Self:
        """Build a recording from each unit's spike times. Units without a spike are kept.

        Args:
            trains: A dict by the units' names, or a list, whose units are named 0, 1 and so on.
            time, position, epochs, unit_epochs: As for ``Recording``.

        Returns:
            The recording.

        Example:
            >>> import snpf_dynamax as sd
            >>> sd.Recording.from_trains({"a": [0.5, 2.0], "b": []}).unit_names.tolist()
            ['a', 'b']
        """
        notes, tracking = Notes(), _tracking(time, position)
        spikes, tracked = Spikes.from_trains(trains), tracking.time if tracking else None
        return cls._from_parts(
            spikes.with_epochs(epochs, unit_epochs, notes, tracked), tracking, notes
        )

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike | sparse.sparray,
        time: ArrayLike | None = None,
        position: ArrayLike | None = None,
        *,
        epochs: ArrayLike | None = None,
    ) -> Self:
        """Build a recording from spikes that are already counted in bins of one width.

        Values that are not whole, such as deconvolved calcium events, are scaled so that each
        unit's typical event is one spike. The recording can be binned at multiples of that width.

        Args:
            counts: ``(bins, units)``. NaN is unobserved. A data frame's columns name the units.
            time: The end of each bin. Where it skips bins, nothing was observed. A pynapple
                ``TsdFrame`` needs none: see ``from_pynapple``.
            position: The behaviour at those times.
            epochs: As for ``Recording``.

        Returns:
            The recording.

        Example:
            >>> import snpf_dynamax as sd
            >>> recording = sd.Recording.from_counts([[0, 2], [1, 0], [3, 0]], [0.5, 1.0, 5.0])
            >>> recording.epochs.tolist(), recording.counts(0.5)[:2].toarray().tolist()
            ([[0.0, 1.0], [4.5, 5.0]], [[0, 2], [1, 0]])
        """
        notes = Notes()
        if time is None:
            spikes = in_memory.pynapple_counts(counts, notes)
            time = counts.t  # type: ignore[union-attr]
        else:
            spikes = spikes_from_counts(counts, time, notes)
        tracking = None
        if hasattr(position, "time_support"):
            tracking = in_memory.pynapple_tracking(position)
        elif position is not None:
            tracking = Tracking.from_arrays(time, position)
        return cls._from_parts(spikes.with_epochs(epochs, None, notes), tracking, notes)

    @classmethod
    def from_pynapple(
        cls,
        spikes: "pynapple.TsGroup | pynapple.TsdFrame",
        behaviour: "pynapple.Tsd | pynapple.TsdFrame | None" = None,
    ) -> Self:
        """Build a recording from pynapple's objects. The spikes' ``time_support`` is its epochs.

        Args:
            spikes: A ``TsGroup``, or a ``TsdFrame`` of counts, timed at their bins' centres as
                ``TsGroup.count`` gives them.
            behaviour: A ``Tsd`` or a ``TsdFrame``.

        Returns:
            The recording.

        Example:
            >>> import numpy as np, pynapple as nap, snpf_dynamax as sd
            >>> group = nap.TsGroup({7: nap.Ts(np.arange(10.0))})
            >>> part = group.restrict(nap.IntervalSet([0, 6], [2, 8]))
            >>> sd.Recording.from_pynapple(part).epochs.round(6).tolist()
            [[0.0, 2.0], [6.0, 8.0]]
        """
        notes = Notes()
        tracking = None if behaviour is None else in_memory.pynapple_tracking(behaviour)
        return cls._from_parts(in_memory.pynapple_spikes(spikes, notes), tracking, notes)

    @classmethod
    def from_spikeinterface(
        cls,
        sorting: "BaseSorting",
        time: ArrayLike | None = None,
        position: ArrayLike | None = None,
        *,
        segment: int | None = None,
        labels: str | Sequence[str] | None = None,
    ) -> Self:
        """Build a recording from a spikeinterface sorting.

        Args:
            sorting: Its spikes are taken in seconds, on its recording's clock if it has one.
            time, position: As for ``Recording``.
            segment: Which one to take, if it has several.
            labels: As for ``load_recording``, from a property such as ``quality``.

        Returns:
            The recording.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> from spikeinterface import NumpySorting
            >>> sorting = NumpySorting.from_unit_dict({"a": np.array([15_000, 60_000])}, 30_000)
            >>> sd.Recording.from_spikeinterface(sorting).spike_times.tolist()
            [0.5, 2.0]
        """
        notes = Notes()
        spikes = in_memory.sorting_spikes(sorting, segment, labels, notes)
        return cls._from_parts(spikes, _tracking(time, position), notes)

    @property
    def _window(self) -> Spans:
        return np.array([[self.start, self.end]])

    @property
    def epochs(self) -> Spans:
        """``(n, 2)`` seconds in which anything was observed."""
        if self._spikes.observed is None:
            return self._window
        epochs = self._spikes.observed.epochs
        return spans.intersect(epochs, self._window) if self._is_part else epochs

    @property
    def unit_epochs(self) -> dict[str, Spans]:
        """When each unit was observed, by its name."""
        observed = self._observed().within(self.epochs)
        return {str(name): observed.of_unit(column) for column, name in enumerate(self.unit_names)}

    def _observed(self) -> Observed:
        """For any time that can be selected, which is more than ``epochs`` says."""
        if self._spikes.observed is not None:
            return self._spikes.observed
        limits = self._spikes.whole_span(self._window) + np.array([-1, 1]) * self._slack()
        return Observed.together(limits, len(self.unit_names))

    def _slack(self) -> float:
        times = self._spikes.times
        mean_interval = np.ptp(times) / len(times) if len(times) else 0
        return max(_SLACK_SECONDS, _SLACK_INTERVALS * float(mean_interval))

    def _own_spikes(self) -> Spikes:
        """A part keeps those around it too, for the bin that its start cuts."""
        if not self._is_part:
            return self._spikes
        return self._spikes.keep(spans.contains(self._window, self._spikes.times))

    @property
    def spike_times(self) -> Times:
        """Each spike's time in seconds."""
        return self._own_spikes().times

    @property
    def spike_units(self) -> NDArray:
        """Each spike's unit name."""
        return self.unit_names[self._own_spikes().columns]

    @property
    def marks(self) -> NDArray | None:
        """Each spike's features, if they are unsorted."""
        return self._own_spikes().marks

    def restrict(self, intervals: ArrayLike | str) -> Self:
        """Keep some intervals. The rest of the time becomes unobserved.

        Args:
            intervals: Rows of ``[start, end]``, a pynapple ``IntervalSet``, or one of
                ``named_epochs``. Whatever reaches past the recording is cut off.

        Returns:
            A recording of just those spikes and that behaviour.

        Example:
            >>> import snpf_dynamax as sd
            >>> recording = sd.Recording([0.5, 1.5, 8.5], [0, 1, 0], epochs=[[0, 2], [8, 10]])
            >>> recording.restrict([[1, 9]]).epochs.tolist()
            [[1.0, 2.0], [8.0, 9.0]]
        """
        wanted = self._named(intervals) if isinstance(intervals, str) else intervals
        limits = spans.as_spans("intervals", wanted)
        observed = self._observed().within(self._window if self._is_part else spans.EVERYTHING)
        if self._spikes.observed is None and not self._is_part:
            # The slack is for intervals that end in it, and must not lengthen those that pass it.
            limits = _cut_off(limits, self._spikes.whole_span(self._window), observed.epochs)
        kept = observed.within(limits)
        if len(kept.epochs) == 0:
            raise ValueError(
                f"the intervals hold no observed time; the recording runs from {self.start:g} to "
                f"{self.end:g} s, so choose some within its epochs"
            )
        spikes = self._spikes.keep(kept.holds(self._spikes.times, self._spikes.columns))
        part = copy.copy(self)
        part._spikes, part._is_part = replace(spikes, observed=kept), True
        part.start, part.end = float(kept.epochs[0, 0]), float(kept.epochs[-1, 1])
        if self.time is not None and self.position is not None:
            rows = spans.row_containing(kept.epochs, self.time, _SAME_TIME) >= 0
            part.time, part.position = self.time[rows], self.position[rows]
        return part

    def _named(self, name: str) -> Spans:
        if name not in self.named_epochs:
            known = listed(self.named_epochs) or "none"
            raise ValueError(f"the recording has no epochs called {name!r}; it names {known}")
        return self.named_epochs[name]

    def between(self, start: float, end: float) -> Self:
        """Take one stretch. Stretches that meet share out the bins, so none is cut in two.

        Args:
            start: Seconds.
            end: Seconds. It is an error to reach past the recording.

        Returns:
            That part. It holds no later behaviour.

        Example:
            >>> import snpf_dynamax as sd
            >>> sd.Recording([0.5, 1.5, 8.5], [0, 1, 0]).between(1, 9).spike_times.tolist()
            [1.5, 8.5]
        """
        if not start < end:
            raise ValueError(f"start is {start} and end {end}; give start < end")
        reach = (
            self._window if self._is_part else self._spikes.whole_span(self._window, self.epochs)
        )
        (first, last), slack = reach[0], self._slack()
        if start < first - slack or end > last + slack:
            raise ValueError(
                f"{start:g} to {end:g} s reaches past the recording, which runs from {first:g} to "
                f"{last:g} s; stay within it, or use restrict, which cuts intervals off"
            )
        part = copy.copy(self)
        part.start, part.end, part._is_part = float(start), float(end), True
        if len(part.epochs) == 0:
            raise ValueError(f"nothing was observed from {start:g} to {end:g} s; see its epochs")
        if self.time is not None and self.position is not None:
            first_row = max(int(np.searchsorted(self.time, start, "right")) - 1, 0)
            rows = slice(first_row, np.searchsorted(self.time, end, "right"))
            part.time, part.position = self.time[rows], self.position[rows]
        return part

    def split(self, train_fraction: float = 0.6) -> tuple[Self, Self]:
        """Cut the recording in two, to fit on one part and to test on the other.

        Args:
            train_fraction: The first part's share of the time that was both observed and within
                the behaviour's span.

        Returns:
            The earlier part and the later one.

        Example:
            >>> import snpf_dynamax as sd
            >>> recording = sd.Recording([0.5, 1.5, 8.5], [0, 1, 0], epochs=[[0, 2], [8, 10]])
            >>> [part.epochs.tolist() for part in recording.split(0.75)]
            [[[0.0, 2.0], [8.0, 9.0]], [[9.0, 10.0]]]
        """
        if not 0 < train_fraction < 1:
            raise ValueError(f"train_fraction is {train_fraction}; give a share between 0 and 1")
        usable = spans.intersect(self.epochs, self._window)
        if self._spikes.observed is not None and self.time is not None and len(self.time):
            tracked = spans.intersect(usable, self.time[None, [0, -1]])
            # A frame or two at the ends are no reason for a share to come out uneven.
            is_less = 0 < spans.duration(tracked) < spans.duration(usable) - _SLACK_SECONDS
            usable = tracked if is_less else usable
        if len(usable) == 0:
            raise ValueError("the recording spans no time, so it cannot be split; give epochs")
        middle = spans.time_at_share(usable, train_fraction)
        return self.between(self.start, middle), self.between(middle, self.end)

    def _bins(self, bin_width: float) -> Bins:
        counted, observed = self._spikes.counted, self._spikes.observed
        if counted is not None:
            multiple = bin_width / counted.width
            if not (multiple > 0.5 and abs(multiple - np.round(multiple)) < _SAME_WIDTH):
                raise ValueError(
                    f"the spikes came counted in bins of {counted.width:.4g} s, so they cannot be "
                    f"put in bins of {bin_width:.4g} s; give a multiple as bin_width (--bin-width)"
                )
        is_last = observed is not None and self.end >= observed.epochs[-1, 1]
        return Bins.spanning(self._origin, self.start, self.end, bin_width, to_the_last=is_last)

    def _exposure(self, bin_width: float) -> Exposure:
        starts, observed = self.bin_times(bin_width) - bin_width, self._spikes.observed
        if observed is None:
            every_bin = np.array([[starts[0], starts[-1] + bin_width]])
            observed = Observed.together(every_bin, len(self.unit_names))
        return Exposure(starts, bin_width, observed.schedules, observed.schedule_of)

    def bin_times(self, bin_width: float) -> Times:
        """When each bin ends. Bins run through gaps too, and a recording's parts share them.

        Args:
            bin_width: Seconds.

        Returns:
            ``(bins,)`` seconds.

        Example:
            >>> import snpf_dynamax as sd
            >>> sd.Recording([0.5, 2.5], [0, 0], epochs=[[0, 1], [2, 2.8]]).bin_times(1.0).tolist()
            [1.0, 2.0, 3.0]
        """
        return self._bins(bin_width).ends

    def counts(self, bin_width: float) -> sparse.csr_array:
        """Count the spikes in half-open bins.

        ``model.filter`` takes the result as it is, and knows from it where units were unobserved.
        If you make it dense or compute with it, pass ``exposure`` along yourself.

        Args:
            bin_width: Seconds.

        Returns:
            Sparse ``(bins, units)`` counts.

        Example:
            >>> import snpf_dynamax as sd
            >>> recording = sd.Recording([0.5, 2.5], [0, 0], epochs=[[0, 1], [2, 2.8]])
            >>> recording.counts(1.0).toarray().tolist()
            [[1], [0], [1]]
        """
        bins, spikes = self._bins(bin_width), self._spikes
        counts = bins.count_spikes(spikes.times, spikes.columns, len(self.unit_names))
        if spikes.observed is not None:
            counts = ObservedCounts(counts)
            counts.exposure = self._exposure(bin_width)
        return counts

    def marked_spikes(self, bin_width: float) -> MarkedSpikes:
        """Put unsorted spikes in bins, for a ``Marked`` model or a decoder's stream.

        Args:
            bin_width: Seconds.

        Returns:
            What ``counts`` gives, with the marks in the same order.

        Example:
            >>> import snpf_dynamax as sd
            >>> recording = sd.Recording([0.7, 0.2], ["b", "a"], epochs=[[0, 1]], marks=[[7], [2]])
            >>> recording.marked_spikes(0.5).marks.tolist()
            [[2.0], [7.0]]
        """
        spikes = self._spikes
        if spikes.marks is None:
            raise ValueError("the recording has no marks; use counts, or load it with marks=True")
        rows = self._bins(bin_width).rows_of(spikes.times)
        kept = np.flatnonzero(rows >= 0)
        order = kept[np.lexsort((spikes.times[kept], spikes.columns[kept], rows[kept]))]
        return MarkedSpikes(self.counts(bin_width), spikes.marks[order])

    def exposure(self, bin_width: float) -> NDArray:
        """The share of each bin that was observed, for the ``exposure=`` of ``model.filter``.

        Args:
            bin_width: Seconds.

        Returns:
            ``(bins, 1)`` shares, or ``(bins, units)`` if the units have different epochs.

        Example:
            >>> import snpf_dynamax as sd
            >>> recording = sd.Recording([0.5, 2.2], [0, 0], epochs=[[0, 1], [2, 2.5]])
            >>> recording.exposure(1.0).tolist()
            [[1.0], [0.0], [0.5]]
        """
        return self._exposure(bin_width).shares()

    def behaviour(self, bin_width: float, period: float = 0.0) -> NDArray:
        """The tracked value at each bin's end.

        Args:
            bin_width: Seconds.
            period: A full turn, for behaviour that wraps. It comes back unwrapped.

        Returns:
            ``(bins, columns)`` values, with NaN in the tracking's gaps and outside the epochs.

        Example:
            >>> import snpf_dynamax as sd
            >>> recording = sd.Recording([0.1], [0], time=[0.0, 0.4], position=[190.0, 10.0])
            >>> recording.behaviour(0.2, period=200).round(6).tolist()
            [[200.0], [210.0]]
        """
        if self.time is None or self.position is None:
            raise ValueError("the recording has no behaviour; give a behaviour file or arrays")
        bins, per_radian = self._bins(bin_width), 1.0
        if period:
            wrapping.check_period(self.position, period)
            per_radian = period / (2 * np.pi)
        observed = self._spikes.observed
        epochs = spans.EVERYTHING if observed is None else observed.epochs
        epoch_of = spans.row_containing(epochs, self.time, _SAME_TIME)
        time, position = self.time - self._origin, self.position / per_radian
        return resample(time, position, epoch_of, bins.offsets, bool(period)) * per_radian


def _tracking(
    time: ArrayLike | None,
    position: ArrayLike | None,
    names: Sequence[str] | None = None,
    units: str | Sequence[str] = "",
    period: float = 0.0,
) -> Tracking | None:
    if time is None and position is None:
        return None
    if time is None or position is None:
        raise ValueError("give both time and position, or neither")
    return Tracking.from_arrays(time, position, names, units, period)


def _cut_off(intervals: Spans, known: Spans, plausible: Spans) -> Spans:
    """``intervals``, with edges beyond the ``plausible`` span brought back to the ``known`` one."""
    is_beyond = (intervals < plausible[0, 0]) | (intervals > plausible[0, 1])
    return spans.union(np.where(is_beyond, np.clip(intervals, *known[0]), intervals))
