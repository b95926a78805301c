"""Saying so when a decoder does not work: after fitting, and while decoding."""

import warnings

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core import spans
from snpf_dynamax.decoder.binned import Binned
from snpf_dynamax.decoder.coarse_filter import Chain, Likelihoods, forward
from snpf_dynamax.decoder.designs import GraphDesign
from snpf_dynamax.decoder.encoders.tallies import Tallies
from snpf_dynamax.decoder.fitted import Fitted
from snpf_dynamax.decoder.result import Score

_LITTLE_BETTER = 0.8  # of the error of guessing; choosing among models gains up to 10% by chance
_WINDOW = 120.0  # observed seconds; several laps, so that one long stop does not decide
_STEP = 0.2  # seconds; a finer look finds no more, and takes longer
_GROUPS = 4  # of units, each predicted from the rest, which then still know the state
_LEAST_AGREEMENT = 0.4  # good decodes had 0.6 or more; another maze, mostly under 0.3
_FEWEST_NATS, _FEWEST_SPIKES = 30.0, 50.0  # in a window; fewer say too little


def warn_if_useless(held_out: Score) -> None:
    if held_out.rmse > _LITTLE_BETTER * held_out.baseline_rmse:
        warnings.warn(
            f"on held-out blocks the RMSE is {held_out.rmse:.3g}, little better than the "
            f"{held_out.baseline_rmse:.3g} of always guessing the mean; check that the clocks "
            "agree and that these units code this behaviour, or train on more",
            stacklevel=3,
        )


def warn_of_misfit(fit: Fitted, binned: Binned, log_evidences: Float[np.ndarray, " bins"]) -> None:
    """Name the times at which the model fails. ``log_evidences`` are those of the observed bins."""
    observed = np.flatnonzero(binned.is_observed)
    count = round(len(observed) * fit.bin_width / _WINDOW)
    if count == 0 or fit.mean_rates is None:
        return
    windows, design = np.array_split(observed, count), fit.members[0].design
    if isinstance(design, GraphDesign):
        check = _CrossCheck(design, fit.bin_width)
        is_poor = [check.fails(binned, window) for window in windows]
    else:
        unaware = binned.select(observed).log_likelihoods(fit.mean_rates, design.tempering)
        gains, spikes = (
            np.array_split(log_evidences - unaware, count),
            binned.spikes @ design.tempering,
        )
        is_poor = [
            gain.sum() < 0 and spikes[window].sum() >= _FEWEST_SPIKES
            for gain, window in zip(gains, windows, strict=True)
        ]
    edges = binned.time[[window[[0, -1]] for window in windows]] - [fit.bin_width, 0]
    poor = spans.runs(np.array(is_poor))
    times = [f"{edges[first, 0]:.0f} to {edges[end - 1, 1]:.0f} s" for first, end in poor]
    if times:
        warnings.warn(
            f"the spikes do not fit the model from {', '.join(times)}, so the estimates there may "
            "be wrong however sure they look. The cells may have remapped, or the animal may be "
            "asleep or elsewhere; fit on data like those",
            stacklevel=4,
        )


class _CrossCheck:
    """Whether each unit fires when the other units say that it should.

    The evidence cannot tell: after remapping, a filter still finds some place to suit each spike.
    """

    def __init__(self, design: GraphDesign, bin_width: float) -> None:
        units = len(design.rates)
        chain = Chain(design.moves, design.occupancy, design.jump_rate, design.rates, design.step)
        self._chain = chain.coarsened(max(round(_STEP / design.step), 1))
        self._size = round(self._chain.step / bin_width)
        self._left_out = np.arange(units) % _GROUPS, np.arange(units)
        tempering = np.tile(design.tempering, (_GROUPS, 1))
        tempering[self._left_out] = 0
        self._likelihoods = Likelihoods(tempering, design.drift, 0.0, design.shared_weights)

    def fails(self, binned: Binned, bins: np.ndarray) -> bool:
        # A gap counts for at most a window, by when the filter has forgotten the state.
        advances = np.minimum(np.diff(bins // self._size), round(_WINDOW / _STEP))
        steps = np.r_[0, advances.cumsum()]
        tallies = Tallies(binned.select(bins), np.ones(len(bins), bool))
        counts, seconds = (
            tallies.spikes(steps, steps[-1] + 1),
            tallies.seconds(steps, steps[-1] + 1),
        )
        filtered = forward(self._chain, self._likelihoods, counts, seconds)
        rates = np.array([step.rates[self._left_out] for step in filtered], float)

        def score(timing: Float[np.ndarray, "steps units"]) -> float:
            """Of the predicted log rates, if each unit's spikes were spread in time like this."""
            spread = timing / np.maximum(timing.sum(axis=0), 1e-30)
            by_unit = counts.sum(axis=0) * np.sum(spread * np.log(rates), axis=0)
            return float(by_unit @ self._likelihoods.shared_weights)

        promised, kept = score(rates * seconds) - score(seconds), score(counts) - score(seconds)
        return promised > _FEWEST_NATS and kept < _LEAST_AGREEMENT * promised
