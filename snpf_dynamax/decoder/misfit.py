"""Saying when the spikes or the behaviour do not fit a decoder whose tuning is fixed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.tuning_stats import PerUnit, TuningStats
from snpf_dynamax.core.warnings import MisfitWarning, TuningChangeWarning, warn
from snpf_dynamax.decoder.adaptation.anchor import information
from snpf_dynamax.decoder.adaptation.cross_prediction import (
    Agreement,
    HiddenMarkov,
    predicted_rates,
)
from snpf_dynamax.decoder.adaptation.pieces import Job
from snpf_dynamax.decoder.binned import BinnedData, stretches_of
from snpf_dynamax.decoder.filters.hmm import chains_of, emissions_of, first_state
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.models.graph import GraphModel
from snpf_dynamax.decoder.place_maps import is_off_the_ground
from snpf_dynamax.decoder.state_space import Points
from snpf_dynamax.recordings.notes import listed

MOST_NAMED = 60  # changed units in a warning
_NEW_SHARE = 0.05  # of the behaviour, which may lie far from every state without a warning


class _Verdict(NamedTuple):
    agreement: Agreement
    due: float
    """The nats that the units would tell in so long, at their usual rates."""


@dataclass(frozen=True)
class MisfitCheck:
    """Tests the ``Agreement`` of each unit with the others, window by window.

    Attributes:
        window: Observed seconds: several laps, so that one long stop does not decide.
        step: Seconds. A finer look finds no more, and takes longer.
        num_groups: Of units. Each is predicted from the rest, which then still know the state.
        least_agreement: Good decodes had 0.6 or more; another maze, mostly under 0.3.
        fewest_nats: Promised in a window. Fewer say too little.
        least_due: The same, as a share of what is due. A long stop promises less.
        least_confirmed: A misfit lasts until the units realise this share of what is due.
        most_units: Of more, only so many predict the rest, which is as telling and far quicker.
        changed_below, prior_nats: A unit has changed if its agreement is less, although it starts
            with so many nats of full agreement.
        changed_share, fewest_changed: Of the information, and units. Every recording has a few.
    """

    window: float = 120.0
    step: float = 0.2
    num_groups: int = 4
    least_agreement: float = 0.4
    fewest_nats: float = 30.0
    least_due: float = 0.05
    least_confirmed: float = 0.5
    most_units: int = 100
    changed_below: float = 0.35
    prior_nats: float = 10.0
    changed_share: float = 0.15
    fewest_changed: int = 3

    def warn(self, model: GraphModel, data: BinnedData, names: NDArray) -> None:
        """Name the times at which the model fails, and the units that have changed."""
        observed = np.flatnonzero(data.is_observed)
        count = max(round(len(observed) * data.dt / self.window), 1)
        edges = np.array([x[[0, -1]] for x in np.array_split(observed, count) if len(x)], int)
        windows = [data.select(slice(first, last + 1)) for first, last in edges]
        coarse = replace(model.coarsened(max(round(self.step / model.step), 1)), shared=0.0)
        verdicts = self._verdicts(coarse, windows)
        is_poor = self._is_poor(verdicts)
        if is_poor.any():
            times = data.time[edges] - [data.dt, 0]
            poor = np.array([[times[a, 0], times[b - 1, 1]] for a, b in spans.runs(is_poor)])
            warn(
                f"the spikes do not fit the model from {listed_spans(poor)}, so the estimates "
                "there may be wrong however sure they look. The cells may have remapped, or the "
                "animal may be elsewhere; fit on data like those, or try adapt=True. If it is "
                "asleep, use predict_sleep (snpf replay --sleep)",
                MisfitWarning,
            )
        told = model.tempering * information(model)
        is_changed = self._is_changed(verdicts, len(names))
        if not self.matters(is_changed, told):
            return
        # Wrong units mislead the rest, so judge again without them.
        verdicts = self._verdicts(
            replace(coarse, tempering=coarse.tempering * ~is_changed), windows
        )
        is_changed = self._is_changed(verdicts, len(names))
        if self.matters(is_changed, told):
            warn(
                f"units {listed(names[is_changed], MOST_NAMED)} no longer fire as they did in "
                "training, so the estimates may be worse than their intervals say; pass adapt=True "
                "(--adapt) to learn them anew",
                TuningChangeWarning,
            )

    def matters(self, is_changed: Bool[np.ndarray, " units"], told: PerUnit) -> bool:
        """Whether to name these units, given the information that each is trusted with."""
        is_many = is_changed.sum() >= min(self.fewest_changed, self.changed_share * len(told))
        return bool(is_many and told[is_changed].sum() > self.changed_share * told.sum())

    def _is_poor(self, verdicts: list[_Verdict]) -> Bool[np.ndarray, " windows"]:
        sums = [(x.agreement.realised.sum(), x.agreement.promised.sum(), x.due) for x in verdicts]
        realised, promised, due = np.reshape(sums, (-1, 3)).T
        is_telling = promised > np.maximum(self.fewest_nats, self.least_due * due)
        fails = is_telling & (realised < self.least_agreement * promised)
        is_poor = fails | (realised < self.least_confirmed * due)
        for first, end in spans.runs(is_poor):
            is_poor[first:end] = fails[first:end].any()
        return is_poor

    def _is_changed(self, verdicts: list[_Verdict], units: int) -> Bool[np.ndarray, " units"]:
        """From some window to the last."""
        since, is_changed = Agreement.none(units), np.zeros(units, bool)
        for verdict in reversed(verdicts):
            since += verdict.agreement
            is_changed |= since.by_unit(self.prior_nats) < self.changed_below
        return is_changed

    def _verdicts(self, model: GraphModel, windows: list[BinnedData]) -> list[_Verdict]:
        units = np.arange(len(model.rates))
        stride = -(-len(units) // self.most_units)
        few = model.of_units(units[::stride])
        chain = HiddenMarkov(chains_of([few], model.step), emissions_of([few], model.step), False)
        group_of = units // stride % self.num_groups
        groups = [units[group_of == group] for group in range(self.num_groups)]
        own_groups = [group[::stride] // stride for group in groups]
        nats, verdicts = information(model) * model.inverse_dispersion, []
        for window in windows:
            steps = self._steps(window, round(model.step / window.dt))
            own = TuningStats(*(x[:, ::stride].copy() for x in (steps.counts, steps.seconds)))
            start = first_state(chain.chains, len(few.rates))
            posteriors = Job(chain.left_out(start, own, own_groups)).result()
            rates = Job(predicted_rates(posteriors, groups, model.rates.T)).result()
            agreement = Agreement.of_rates(steps, rates, model.inverse_dispersion)
            verdicts.append(_Verdict(agreement, steps.seconds.sum(axis=0) @ nats))
        return verdicts

    def _steps(self, data: BinnedData, size: int) -> TuningStats:
        """A long gap is cut out, as a filter soon forgets the state and the check needs no more."""
        stretches = stretches_of(data.is_observed, data.dt, self.window)
        return TuningStats.concatenate([data.select(x).pooled(size).dense() for x in stretches])


def listed_spans(times: spans.Spans) -> str:
    return listed(f"{start:.0f} to {end:.0f} s" for start, end in times)


def warn_of_new_ground(average: ModelAverage, tracked: Points) -> None:
    """Rate maps say nothing of places that training never saw."""
    space = average.space.place
    tracked = tracked[:, average.space.place_columns]
    known = tracked[np.isfinite(tracked).all(axis=1)]
    is_mapped = space.categories is None and all(model.has_rate_maps for model in average.models)
    if len(known) == 0 or not is_mapped:
        return
    states = np.vstack([model.positions for model in average.of_place.models])
    share = is_off_the_ground(space, space.standardize(known), states).mean()
    if share > _NEW_SHARE:
        warn(
            f"{share:.0%} of the tracked behaviour lies outside all that training covered, where "
            "no estimate can go; fit on data that cover it, and check the behaviour's units",
            MisfitWarning,
        )
