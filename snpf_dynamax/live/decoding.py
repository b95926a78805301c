"""A decoder's stream, fed by a source whose clock may start anywhere, and start again."""

import math
from typing import NamedTuple

import numpy as np

from snpf_dynamax.core import spans
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.warnings import InputWarning, LostUnitWarning, warn
from snpf_dynamax.decoder import storage
from snpf_dynamax.decoder.adaptation.state import CHANGED
from snpf_dynamax.decoder.binned import LONGEST_CROSSED_GAP
from snpf_dynamax.decoder.inbox import Mark
from snpf_dynamax.decoder.readout import Estimates
from snpf_dynamax.decoder.stream import DecoderStream
from snpf_dynamax.live.messages import Faults, Spike
from snpf_dynamax.recordings.notes import listed

USUAL_WAIT = 0.005  # seconds; a detector reports the end of one block with the next
_LONGEST_OWN_WAIT = 0.1
_FEWEST_LATE, _LATE_SHARE = 10, 0.01  # past both, a wait that the user did not give is lengthened
_MOST_WAITING = 1_000_000  # spikes


class Rows(NamedTuple):
    """Estimates, with their bins' ends on the source's clock."""

    times: list[float]
    estimates: Estimates


class LiveDecoding:
    """Bins end at multiples of their width on the source's clock, whenever it is first heard.

    Attributes:
        wait: The seconds for which a bin stays open after its end.
    """

    def __init__(self, stream: DecoderStream, wait: float | None, faults: Faults) -> None:
        self._stream, self._faults = stream, faults
        self.average, self._inbox = stream._average, stream._inbox
        self.width = self.average.bin_width
        self.wait, self._keeps_its_wait = (USUAL_WAIT if wait is None else wait), wait is not None
        self._start = self._now = -math.inf
        self._skipped = 0  # the source's bins, less the stream's
        self._num_spikes = 0
        self._delays: list[float] = []
        self._said_lost: set[str] = set()
        cells = self.average.cells
        self.is_unsorted = cells is not None
        mixtures = [] if cells is None else cells.mixtures
        self._fewest_features = [np.flatnonzero(x.is_used).max(initial=-1) + 1 for x in mixtures]

    def name_of(self, unit: str, electrode: str) -> str | None:
        """As the decoder knows it. A decoder's unit may be a whole electrode."""
        if not self.is_unsorted and unit in self._inbox.column_of:
            return unit
        return electrode if electrode in self._inbox.column_of else None

    @property
    def _decoded_until(self) -> float:
        return (self._stream._num_bins + self._skipped) * self.width

    def start(self, time: float) -> float:
        """A new clock, after a gap that makes the filter start afresh. It gives the first edge."""
        stream = self._stream
        self._inbox.clear()
        if stream._num_bins:
            stream._cross(math.ceil(LONGEST_CROSSED_GAP / self.width))
        self._skipped = math.ceil(time / self.width - 1e-6) - stream._num_bins
        self._start = self._now = self._decoded_until
        return self._start

    def lose(self, start: float, end: float) -> None:
        lost = np.array([[start, end]]) - self._skipped * self.width
        self._inbox.lost = spans.union(self._inbox.lost, lost)

    def add(self, spike: Spike) -> None:
        name = self.name_of(spike.unit, spike.electrode)
        if name is None:
            return self._ignore_unknown(spike)
        if self._inbox.num_waiting >= _MOST_WAITING:
            return self._faults.add(
                "dropped spikes", "spikes flood in while the clock stands still"
            )
        column = self._inbox.column_of[name]
        mark = self._mark(spike, column) if self.is_unsorted else None
        if self.is_unsorted and mark is None:
            return
        self._num_spikes += 1
        time = spike.time - self._skipped * self.width
        if not self._inbox.add(time, column, mark, self._stream._num_bins):
            self._ignore_late(spike)

    def _mark(self, spike: Spike, column: int) -> Mark:
        mark = np.zeros(0) if spike.mark is None else spike.mark
        features = self._inbox.num_features or 0
        if not self._fewest_features[column] <= len(mark) <= features:
            text = (
                f"spikes of {spike.electrode!r} have {len(mark)} marks and the decoder was fitted "
                f"to {features}, so they are ignored; fit it on what --record saves"
            )
            self._faults.add("spikes with other marks", text)
            return None
        if len(mark) < features:
            mark = np.append(mark, [np.nan] * (features - len(mark)))
        return mark.astype(np.float32)

    def _ignore_unknown(self, spike: Spike) -> None:
        kind = "spikes of unknown units"
        if kind in self._faults.counts:
            self._faults.counts[kind] += 1
            return
        known = listed((x for x in self._inbox.column_of if isinstance(x, str)), 3)
        text = (
            f"spikes of units that the decoder lacks, such as {spike.unit!r}, are ignored. It has "
            f"{known}; fit it on what --record saves, or see --recruit"
        )
        self._faults.add(kind, text)

    def _ignore_late(self, spike: Spike) -> None:
        if spike.time < self._start:
            return
        delay = self._now - spike.time
        text = f"a spike came {1000 * delay:.1f} ms late, and is ignored; see --wait"
        self._faults.add("late spikes", text)
        if self._keeps_its_wait or not self.wait < delay < _LONGEST_OWN_WAIT:
            return
        self._delays.append(delay)
        if len(self._delays) == _FEWEST_LATE:
            if _LATE_SHARE * self._num_spikes < _FEWEST_LATE:
                self.wait = min(1.25 * max(self._delays), _LONGEST_OWN_WAIT)
                warn(f"many spikes come late, so it waits {1000 * self.wait:.0f} ms", InputWarning)
            self._delays, self._num_spikes = [], 0

    def advance(self, now: float, until: float, fewest_bins: int = 1) -> list[Rows]:
        """The source is at ``now``. Decode up to ``until``, if that completes so many bins."""
        self._now = now
        if until + 1e-9 < self._decoded_until + fewest_bins * self.width:
            return []
        rows = []
        for first, estimates in self._stream._complete(until - self._skipped * self.width):
            first += self._skipped + 1
            ends = [bin * self.width for bin in range(first, first + len(estimates.means))]
            rows.append(Rows(ends, estimates))
        self._stream._warn_if_newly_misfit(now)
        return rows

    def learn_while_idle(self) -> None:
        if (learner := self._stream._live.learner) is not None:
            learner.work_ahead(4)

    def rehearse(self) -> None:
        """Decode an empty bin, and forget it, so that the rates stay in the processor's cache."""
        counts, live = np.zeros((1, len(self.average.unit_names)), np.float32), self._stream._live
        posteriors = live.filter.graphs.rehearse(counts, counts + np.float32(self.width))
        if live.trained is not None:
            live.trained.filter.graphs.rehearse(counts, counts + np.float32(self.width))
        if len(live.filter.filters) == 1:
            self._stream._readout(posteriors)

    def health(self) -> str:
        """For the status line. Units or electrodes that stop working are also named, once."""
        live, cells = self._stream._live, self.average.cells
        names, is_lost = self.average.unit_names, live.filter.graphs.is_lost
        if cells is not None and live.marks is not None:
            names = cells.electrodes
            is_lost = live.marks.is_unusable | (np.bincount(cells.electrode_of, ~is_lost) == 0)
        if news := [name for name in names[is_lost].tolist() if name not in self._said_lost]:
            self._said_lost.update(news)
            why = "silent" if cells is None else "silent, or unlike any in training"
            warn(f"the spikes of {listed(news)} are {why}, and count as missing", LostUnitWarning)
        sources = "units" if cells is None else "electrodes"
        text = f"{np.sum(~is_lost)} of {len(names)} {sources} "
        text += "firing, but they DO NOT FIT the decoder" if self._stream.is_misfit else "well"
        if live.learner is not None:
            text += f", {np.sum(live.learner.adaptation.status == CHANGED)} retuned"
        return text

    def save_adapted(self, path: PathLike) -> None:
        stream, live = self._stream, self._stream._live
        assert live.learner is not None
        live.learner.finish()
        storage.save(path, stream._fit.as_learned_by(live.learner, live.marks), stream._seed)
