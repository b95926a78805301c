"""Saying when the spikes do not fit the model.

The evidence cannot tell: after remapping, a filter still finds some place to suit each spike. So
the test is whether each unit fires when the other units say that it should.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core import spans
from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.core.warnings import MisfitWarning, warn
from snpf_dynamax.decoder.binned import BinnedData, stretches_of
from snpf_dynamax.decoder.filters.base import MOMENTS_ALONE
from snpf_dynamax.decoder.filters.hmm import HMMFilter
from snpf_dynamax.decoder.models.graph import GraphModel


@dataclass(frozen=True)
class MisfitCheck:
    """Compares the nats by which predicted rates fit the spikes' timing with those they promise.

    Attributes:
        window: Observed seconds: several laps, so that one long stop does not decide.
        step: Seconds. A finer look finds no more, and takes longer.
        num_groups: Of units. Each is predicted from the rest, which then still know the state.
        least_agreement: Good decodes had 0.6 or more; another maze, mostly under 0.3.
        fewest_nats: Expected in a window. Fewer say too little.
        most_units: Of more, only so many are checked, which is as telling and far quicker.
    """

    window: float = 120.0
    step: float = 0.2
    num_groups: int = 4
    least_agreement: float = 0.4
    fewest_nats: float = 30.0
    most_units: int = 100

    def warn(self, model: GraphModel, data: BinnedData) -> None:
        """Name the times at which the model fails."""
        observed = np.flatnonzero(data.is_observed)
        count = round(len(observed) * data.dt / self.window)
        if count == 0:
            return
        units = slice(None, None, -(-len(model.rates) // self.most_units))
        model = model.of_units(units)
        coarse = replace(model.coarsened(max(round(self.step / model.step), 1)), shared=0.0)
        edges = np.array([window[[0, -1]] for window in np.array_split(observed, count)])
        is_poor = [
            self._fails(coarse, data.select(slice(first, last + 1)), units) for first, last in edges
        ]
        times = data.time[edges] - [data.dt, 0]
        poor = [
            f"{times[a, 0]:.0f} to {times[b - 1, 1]:.0f} s"
            for a, b in spans.runs(np.array(is_poor))
        ]
        if poor:
            warn(
                f"the spikes do not fit the model from {', '.join(poor)}, so the estimates there "
                "may be wrong however sure they look. The cells may have remapped, or the animal "
                "may be asleep or elsewhere; fit on data like those",
                MisfitWarning,
            )

    def _fails(self, model: GraphModel, data: BinnedData, units: slice) -> bool:
        size = round(model.step / data.dt)
        # A long gap is cut out, as a filter soon forgets the state and the check needs no more.
        stretches = stretches_of(data.is_observed, data.dt, self.window)
        steps = [data.select(part).pooled(size) for part in stretches]
        steps = [part for part in steps if len(part.time)]
        if not steps:
            return False
        stats = TuningStats.concatenate([part.dense()[np.s_[:, units]] for part in steps])
        rates = np.empty(stats.counts.shape)
        for group in range(self.num_groups):
            is_left_out = np.arange(len(model.rates)) % self.num_groups == group
            others = replace(model, tempering=model.tempering * ~is_left_out)
            online = HMMFilter([others], model.step, drops_lost=False)
            probs, _ = online.forward(stats.counts, stats.seconds, MOMENTS_ALONE)
            rates[:, is_left_out] = (probs * (probs > 1e-20)) @ model.rates[is_left_out].T

        def score(timing: Float[np.ndarray, "steps units"]) -> float:
            """Of the predicted log rates, if each unit's spikes were spread in time like this."""
            spread = timing / np.maximum(timing.sum(axis=0), 1e-30)
            by_unit = stats.counts.sum(axis=0) * np.sum(spread * np.log(rates + 1e-30), axis=0)
            return float(by_unit @ model.inverse_dispersion)

        expected = score(rates * stats.seconds) - score(stats.seconds)
        realised = score(stats.counts) - score(stats.seconds)
        return expected > self.fewest_nats and realised < self.least_agreement * expected
