"""First guesses at a path of few dimensions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.decoder.discovery.discrete import DiscreteStates
from snpf_dynamax.decoder.discovery.embedding import isomap, principal_components, slowest_modes
from snpf_dynamax.decoder.discovery.markov import Chain
from snpf_dynamax.decoder.discovery.shared_gain import without_shared_gain
from snpf_dynamax.decoder.state_space import Points

_DIM = 3


@dataclass(frozen=True, eq=False)
class Starts:
    """Each has three coordinates for every bin, and is worked out when a shape asks for it.

    Attributes:
        views: For each Isomap, the seconds of smoothing and the evenness of the units.
        num_chains, most_states, seconds_per_state: Of the free hidden Markov models.
        lag, drift, smoothing: Seconds, for their slowest modes.
    """

    spikes: TuningStats
    dt: float
    rng: np.random.Generator
    views: tuple[tuple[float, float], ...] = ((0.25, 0.4), (0.8, 1.0))
    num_chains: int = 6
    most_states: int = 50
    seconds_per_state: float = 10.0
    lag: float = 1.5
    drift: float = 200.0
    smoothing: float = 0.3
    free: DiscreteStates = DiscreteStates(
        share=1.0, evenness=0.7, components=20, rounds=4, unseen_moves=0.5, recency=0.0
    )

    @cached_property
    def isomaps(self) -> list[Points]:
        """Isomap embeddings of the smoothed counts."""
        return self._embeddings(self.spikes)

    @cached_property
    def relative_isomaps(self) -> list[Points]:
        """The same embeddings, after the gain that all units share has been divided out."""
        return self._embeddings(without_shared_gain(self.spikes, self.dt))

    def _embeddings(self, spikes: TuningStats) -> list[Points]:
        is_observed, embeddings = spikes.seconds.any(axis=1), []
        latest = np.maximum(np.cumsum(is_observed) - 1, 0)
        (usual, evenness), *_ = self.views
        # Narrow bins suggest a quick state, as in sleep.
        quick = [(3 * self.dt, evenness)] * (6 * self.dt < usual)
        for seconds, evenness in (*self.views, *quick):
            points = principal_components(spikes, seconds / self.dt, evenness, 8)
            embeddings.append(isomap(points[is_observed], _DIM, self.rng)[latest])
        return embeddings

    @property
    def _num_states(self) -> int:
        """With too many for the bins, the slowest mode is only one stretch that they remember."""
        seconds = self.spikes.seconds.any(axis=1).sum() * self.dt
        return int(np.clip(seconds / self.seconds_per_state, 10, self.most_states))

    @cached_property
    def free_chains(self) -> list[Chain]:
        fit = self.free.fit
        return [
            fit(self.spikes, self.dt, self._num_states, self.rng) for _ in range(self.num_chains)
        ]

    @cached_property
    def slowest(self) -> Points:
        """Speed and rest can move the rates more than place does, but place lasts longer."""
        steps = self.free.steps(self.spikes, self.dt, self._num_states)
        probs = np.hstack([steps.expected(chain)[0] for chain in self.free_chains])
        is_observed = self.spikes.seconds.any(axis=1)
        lag = int(np.clip(self.lag / self.dt, 1, is_observed.sum() // 10))
        modes = slowest_modes(probs[is_observed], lag, round(self.drift / self.dt) + 2, _DIM)
        latest = np.maximum(np.cumsum(is_observed) - 1, 0)
        return ndimage.gaussian_filter1d(modes, self.smoothing / self.dt, axis=0)[latest]
