"""When each round runs. Its maps take over at a fixed bin, however the spikes were handed in."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.decoder.adaptation.anchor import Tunable
from snpf_dynamax.decoder.adaptation.cross_prediction import HiddenMarkov
from snpf_dynamax.decoder.adaptation.pieces import Job, Pieces
from snpf_dynamax.decoder.adaptation.rounds import LearningRule, Window
from snpf_dynamax.decoder.adaptation.state import Adaptation
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.filters.hmm import emissions_of, first_state
from snpf_dynamax.decoder.kernel import ByBin, FilterState

_FIRST_PACE = 3e-4  # seconds of work for each bin, until a round has been timed
_SPARE = 1.3  # times the pace that the longest round would have needed


class _Learned(NamedTuple):
    adaptation: Adaptation
    state: FilterState
    models: list[Tunable]


class Learner:
    """Collects windows of spikes, and learns from each while the next one fills.

    Attributes:
        start: When its first bin began.
        num_bins: How many it has been given.
    """

    def __init__(self, rule: LearningRule, adaptation: Adaptation, start: float) -> None:
        self.rule, self.start, self.num_bins = rule, start, 0
        self._dt = rule.anchor.average.bin_width
        self._bins_per_step = round(rule.monitor.step / self._dt)
        steps = max(round(rule.window / rule.monitor.step), 2)
        self._window_bins = steps * self._bins_per_step
        self._delay_bins = max(int(self._window_bins * rule.delay / rule.window), 1)
        units = len(rule.monitor.rates)
        self._filling, self._last = (
            TuningStats(*np.zeros((2, steps, units), np.float32)) for _ in range(2)
        )
        models = Job(rule.anchor.adapted_models(adaptation)).result()
        self._now = _Learned(adaptation, first_state(rule.chains, units), models)
        self._job: Job[_Learned] | None = None
        self._pace = _FIRST_PACE

    @property
    def adaptation(self) -> Adaptation:
        return self._now.adaptation

    @property
    def models(self) -> list[Tunable]:
        """The monitor, and then the average's. The list is replaced whenever they change."""
        return self._now.models

    @property
    def room(self) -> int:
        """How many bins it takes before a window ends or the maps change."""
        place = self.num_bins % self._window_bins
        return (self._delay_bins if place < self._delay_bins else self._window_bins) - place

    def warm_up(self) -> None:
        """Compile and cache now, so that no bin waits for that."""
        rule = self.rule
        rule.refit.prepare()
        chain = HiddenMarkov(rule.chains, emissions_of([rule.monitor], rule.monitor.step))
        state = first_state(rule.chains, len(rule.monitor.rates))
        Job(chain.smooth(Job(chain.filter(state, self._filling[:2] * 0)).result())).result()
        Job(rule.anchor.adapted_models(replace(self.adaptation, windows=1))).result()

    def record(self, counts: ByBin, seconds: ByBin) -> None:
        """Take at most ``room`` bins, and do their share of the round that is under way."""
        size = self._bins_per_step
        # A step's bins are added in their order, so that its sums are the same for any batches.
        place = self.num_bins % self._window_bins
        for phase in sorted(range(min(size, len(counts))), key=lambda bin: (place + bin) % size):
            first = (place + phase) // size
            rows = slice(first, first + len(range(phase, len(counts), size)))
            self._filling.counts[rows] += np.where(seconds[phase::size] > 0, counts[phase::size], 0)
            self._filling.seconds[rows] += seconds[phase::size]
        self._advance(len(counts))

    def read(self, data: BinnedData) -> Iterator[BinnedData]:
        """Record ``data``, and give each run of its bins that the same maps decode."""
        first = 0
        while first < len(data.time):
            block = data.select(slice(first, first + self.room))
            dense = block.dense()
            self.record(dense.counts, dense.seconds)
            first += len(block.time)
            yield block

    def skip_to(self, num_bins: int) -> None:
        """Over bins in which nothing was observed."""
        while self.num_bins < num_bins:
            self._advance(min(self.room, num_bins - self.num_bins))

    def finish(self) -> Adaptation:
        """With all that it was given, at the end of a recording."""
        self.skip_to(-(-self.num_bins // self._window_bins) * self._window_bins + self._delay_bins)
        return self.adaptation

    def _advance(self, bins: int) -> None:
        self.num_bins += bins
        place = self.num_bins % self._window_bins
        if place == 0:
            self._last, self._filling = self._filling, self._last
            self._filling.counts[:] = self._filling.seconds[:] = 0
            self._job = Job(self._round())
        elif self._job is not None and place == self._delay_bins:
            self._now = self._job.result()
            self._pace = max(self._pace, _SPARE * self._job.seconds / self._delay_bins)
            self._job = None
        elif self._job is not None:
            self._job.work(bins * self._pace)

    def _round(self) -> Pieces[_Learned]:
        if not self._last.seconds.any():
            return self._now
        first = (self.num_bins // self._window_bins - 1) * self._window_bins
        observed = np.flatnonzero(self._last.seconds.any(axis=1))[[0, -1]] + [0, 1]
        window = Window(
            self._last, *self.start + self._dt * (first + self._bins_per_step * observed)
        )
        adaptation, state = yield from self.rule.learn(self.adaptation, self._now.state, window)
        if adaptation.windows == self.adaptation.windows:
            return _Learned(adaptation, state, self.models)
        models = yield from self.rule.anchor.adapted_models(adaptation)
        return _Learned(adaptation, state, models)

    def arrays(self) -> dict[str, NDArray]:
        """Under their keys in a file, but for the ``adaptation``. A round is saved as its input."""
        keys = "predicted_probs", "recent_counts", "recent_expected", "silence"
        arrays = dict(zip(keys, self._now.state, strict=True))
        for name, window in (("filling", self._filling), ("last", self._last)):
            arrays |= {f"{name}.counts": window.counts, f"{name}.seconds": window.seconds}
        return {f"learner.{key}": values for key, values in arrays.items()}

    def restore(self, arrays: Mapping[str, NDArray], num_bins: int) -> None:
        for key, values in self.arrays().items():
            values[:] = arrays[key]
        self.num_bins = num_bins
        if num_bins % self._window_bins < self._delay_bins:
            self._job = Job(self._round())
