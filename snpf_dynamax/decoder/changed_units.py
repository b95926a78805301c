"""Naming the units whose tuning has changed since training, for a decoder that does not adapt."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray

from snpf_dynamax.core.tuning_stats import PerUnit, TuningStats
from snpf_dynamax.core.warnings import TuningChangeWarning, warn
from snpf_dynamax.decoder.adaptation.anchor import information
from snpf_dynamax.decoder.adaptation.cross_prediction import (
    Agreement,
    HiddenMarkov,
    predicted_rates,
)
from snpf_dynamax.decoder.adaptation.pieces import Job
from snpf_dynamax.decoder.binned import BinnedData, stretches_of
from snpf_dynamax.decoder.filters.hmm import chains_of, emissions_of, first_state
from snpf_dynamax.decoder.models.graph import GraphModel
from snpf_dynamax.recordings.notes import listed

MOST_NAMED = 60  # changed units in a warning


@dataclass(frozen=True)
class ChangeCheck:
    """Tests the ``Agreement`` of each unit with the others, window by window.

    Attributes:
        window: Observed seconds: several laps, so that one long stop does not decide.
        step: Seconds. A finer look finds no more, and takes longer.
        num_groups: Of units. Each is predicted from the rest, which then still know the state.
        most_units: Of more, only so many predict the rest, which is as telling and far quicker.
        changed_below, prior_nats: A unit has changed if its agreement is less, although it starts
            with so many nats of full agreement.
        changed_share, fewest_changed: Of the information, and units. Every recording has a few.
    """

    window: float = 120.0
    step: float = 0.2
    num_groups: int = 4
    most_units: int = 100
    changed_below: float = 0.35
    prior_nats: float = 10.0
    changed_share: float = 0.15
    fewest_changed: int = 3

    def warn(self, model: GraphModel, data: BinnedData, names: NDArray) -> None:
        """Warn of the units that have changed, if they hold much of the information."""
        observed = np.flatnonzero(data.is_observed)
        count = max(round(len(observed) * data.dt / self.window), 1)
        edges = np.array([x[[0, -1]] for x in np.array_split(observed, count) if len(x)], int)
        windows = [data.select(slice(first, last + 1)) for first, last in edges]
        coarse = replace(model.coarsened(max(round(self.step / model.step), 1)), shared=0.0)
        agreements = self._agreements(coarse, windows)
        told = model.tempering * information(model)
        is_changed = self._is_changed(agreements, len(names))
        if not self.matters(is_changed, told):
            return
        # Wrong units mislead the rest, so judge again without them.
        agreements = self._agreements(
            replace(coarse, tempering=coarse.tempering * ~is_changed), windows
        )
        is_changed = self._is_changed(agreements, len(names))
        if self.matters(is_changed, told):
            warn(
                f"units {listed(names[is_changed], MOST_NAMED)} no longer fire as they did in "
                "training, which makes the estimates worse; pass adapt=True (--adapt) to learn "
                "them anew",
                TuningChangeWarning,
            )

    def matters(self, is_changed: Bool[np.ndarray, " units"], told: PerUnit) -> bool:
        """Whether to name these units, given the information that each is trusted with."""
        is_many = is_changed.sum() >= min(self.fewest_changed, self.changed_share * len(told))
        return bool(is_many and told[is_changed].sum() > self.changed_share * told.sum())

    def _is_changed(self, agreements: list[Agreement], units: int) -> Bool[np.ndarray, " units"]:
        """From some window to the last."""
        since, is_changed = Agreement.none(units), np.zeros(units, bool)
        for agreement in reversed(agreements):
            since += agreement
            is_changed |= since.by_unit(self.prior_nats) < self.changed_below
        return is_changed

    def _agreements(self, model: GraphModel, windows: list[BinnedData]) -> list[Agreement]:
        units = np.arange(len(model.rates))
        stride = -(-len(units) // self.most_units)
        few = model.of_units(units[::stride])
        chain = HiddenMarkov(chains_of([few], model.step), emissions_of([few], model.step), False)
        group_of = units // stride % self.num_groups
        groups = [units[group_of == group] for group in range(self.num_groups)]
        own_groups = [group[::stride] // stride for group in groups]
        agreements = []
        for window in windows:
            steps = self._steps(window, round(model.step / window.dt))
            own = TuningStats(*(x[:, ::stride].copy() for x in (steps.counts, steps.seconds)))
            start = first_state(chain.chains, len(few.rates))
            posteriors = Job(chain.left_out(start, own, own_groups)).result()
            rates = Job(predicted_rates(posteriors, groups, model.rates.T)).result()
            agreements.append(Agreement.of_rates(steps, rates, model.inverse_dispersion))
        return agreements

    def _steps(self, data: BinnedData, size: int) -> TuningStats:
        """A long gap is cut out, as a filter soon forgets the state and the check needs no more."""
        stretches = stretches_of(data.is_observed, data.dt, self.window)
        return TuningStats.concatenate([data.select(x).pooled(size).dense() for x in stretches])
