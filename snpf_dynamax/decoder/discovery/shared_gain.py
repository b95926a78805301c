"""A gain that all units share, which a shape must neither follow nor be mistaken for."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage, optimize, stats

from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.decoder.discovery.discrete import DiscreteStates
from snpf_dynamax.decoder.discovery.markov import Chain

_SMOOTHING_SECONDS = 0.5
_PRIOR_SPIKES = 0.3  # in each bin, which keep the gain above zero in a silence
_LEVELS, _ROUNDS = 12, 5


def population_gain(spikes: TuningStats, dt: float) -> Float[np.ndarray, " bins"]:
    """Return the population's smoothed spike count, divided by its count at the mean rates."""
    seen, expected = (
        ndimage.gaussian_filter1d(counts.sum(axis=1), _SMOOTHING_SECONDS / dt) + _PRIOR_SPIKES
        for counts in (spikes.counts, spikes.seconds * spikes.mean_rates)
    )
    return seen / expected


def without_shared_gain(spikes: TuningStats, dt: float) -> TuningStats:
    """Multiply each bin's duration by the population's gain, which divides it out of all rates."""
    gain = population_gain(spikes, dt).astype(np.float32)
    return TuningStats(spikes.counts, spikes.seconds * gain[:, None])


def fit_shared_gain(spikes: TuningStats, dt: float) -> Chain:
    """Fit a hidden Markov model whose states are the levels of one shared gain.

    Each unit may follow the gain strongly, weakly or not at all, but its rate may not fall as the
    gain rises. The M step of EM enforces that by isotonic regression.
    """
    ranks = stats.rankdata(population_gain(spikes, dt), "ordinal") - 1
    steps = DiscreteStates(strength=0.7, recency=0.0).steps(spikes, dt, _LEVELS)
    chain = _with_rising_rates(steps.started(_LEVELS * ranks.astype(int) // len(ranks), _LEVELS))
    for _ in range(_ROUNDS):
        chain = _with_rising_rates(steps.improved(chain, 1))
    return chain


def _with_rising_rates(chain: Chain) -> Chain:
    rates = [optimize.isotonic_regression(x, weights=chain.occupancy).x for x in chain.rates.T]
    return chain._replace(rates=np.array(rates, np.float32).T)
