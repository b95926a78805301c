"""Hidden Markov models whose states have no order."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from snpf_dynamax.core.tuning_stats import PerUnit, TuningStats
from snpf_dynamax.decoder.clustering import cluster
from snpf_dynamax.decoder.discovery.embedding import principal_components
from snpf_dynamax.decoder.discovery.markov import BaumWelch, Chain
from snpf_dynamax.decoder.discovery.summary import latent_space
from snpf_dynamax.decoder.models.graph import GraphModel


@dataclass(frozen=True)
class DiscreteStates:
    """Each starts from k-means on other units, so that several err apart, and average well.

    Attributes:
        share: Of the units, those that a start is made from.
        smoothings: Seconds, of which each start draws one.
        evenness, components: As for ``principal_components``.
        strength, rounds: The tempering, and the number of rounds of EM.
        unseen_moves: Each state is taken to have made so many that the spikes did not show.
        prior_bins, recency: As for ``BaumWelch``.
    """

    share: float = 0.6
    smoothings: tuple[float, ...] = (0.05, 0.1, 0.1, 0.2)
    evenness: float = 1.0
    components: int = 12
    strength: float = 0.4
    rounds: int = 10
    unseen_moves: float = 0.15
    prior_bins: float = 2.0
    recency: float = 1.0

    def steps(self, spikes: TuningStats, dt: float, count: int) -> BaumWelch:
        restart = self.unseen_moves / (self.unseen_moves + len(spikes.counts) / count)
        tempering = np.full(spikes.counts.shape[1], self.strength)
        return BaumWelch(spikes, tempering, restart, self.prior_bins * dt, self.recency)

    def fit(self, spikes: TuningStats, dt: float, count: int, rng: np.random.Generator) -> Chain:
        units = spikes.counts.shape[1]
        some = spikes[np.s_[:], rng.permutation(units)[: max(round(self.share * units), 2)]]
        smoothing = rng.choice(self.smoothings) / dt
        points = principal_components(some, smoothing, self.evenness, self.components)
        centres = cluster(points[spikes.seconds.any(axis=1)], count, rng, 30)
        steps = self.steps(spikes, dt, count)
        start = steps.started(cdist(points, centres, "sqeuclidean").argmin(axis=1), count)
        return steps.improved(start, self.rounds)


def for_scoring(chain: Chain, dt: float, tempering: PerUnit | float) -> GraphModel:
    """Its states have no coordinates yet."""
    states, units = chain.rates.shape
    ones = np.ones(units)
    return chain.as_model(latent_space(1), np.zeros((states, 1)), dt, tempering * ones, ones)
