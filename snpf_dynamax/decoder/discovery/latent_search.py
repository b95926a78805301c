"""With no shape: choosing and averaging continuous latents and discrete states, by co-smoothing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from snpf_dynamax.decoder.discovery.discrete import DiscreteStates, for_scoring
from snpf_dynamax.decoder.discovery.held_out import Gain, Split
from snpf_dynamax.decoder.discovery.linear import LatentSystem
from snpf_dynamax.decoder.discovery.markov import Chain
from snpf_dynamax.decoder.kernel import ByBin
from snpf_dynamax.decoder.models.continuous import LogLinearModel


class Latents(NamedTuple):
    """The log rates are ``share`` of the continuous model's, and the rest the chains' mean."""

    continuous: LogLinearModel
    chains: list[Chain]
    chain_strength: float
    share: float
    gain: Gain


@dataclass(frozen=True, eq=False)
class LatentSearch:
    """Each family's size and tempering, and then their shares.

    Attributes:
        split, rng: The spikes, and the draws of the chains' starts.
        report: Called as each model is done.
        dims, state_counts: The sizes. Each family stops after two that gain nothing.
        slack: The smallest size is taken that has this share of the best score.
        most_switching_dim: Modes cost many times as much, and cannot be told in more coordinates.
        rounds, final_rounds: Of a continuous model's EM, without the held-out bins and with them.
        bins_per_state: The fewest.
        chains_tried, chains_kept: For each size, and in the end. More still gain a little.
        tried: Each model's score, by its description.
    """

    split: Split
    rng: np.random.Generator
    report: Callable[[], object]
    dims: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
    state_counts: tuple[int, ...] = (3, 6, 12, 25, 60, 120, 240)
    slack: float = 0.99
    most_switching_dim: int = 8
    rounds: int = 5
    final_rounds: int = 3
    bins_per_state: int = 15
    chains_tried: int = 3
    chains_kept: int = 24
    strengths: tuple[float, ...] = (0.25, 0.4, 0.65, 1.0)
    shares: tuple[float, ...] = (0.0, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
    discrete: DiscreteStates = DiscreteStates()
    tried: dict[str, float] = field(default_factory=dict)

    def _bits(self, log_rates: ByBin, description: str = "") -> float:
        bits = self.split.gain(log_rates).bits_per_spike
        if description:
            self.tried[description] = bits
            self.report()
        return bits

    def _size(self, sizes: list[int], score: Callable[[int], float]) -> int:
        scores = {}
        for size in sizes:
            scores[size] = score(size)
            if max(scores, key=scores.__getitem__) not in list(scores)[-3:]:
                break
        best = max(scores.values())
        return next(x for x in scores if scores[x] >= best - (1 - self.slack) * abs(best))

    def _continuous(self) -> LatentSystem:
        """The size goes by the starts, as each size's EM must be compiled."""
        spikes, dt, starts = self.split.fitted, self.split.dt, {}

        def score(dim: int) -> float:
            starts[dim] = LatentSystem.started(spikes, dt, dim)
            logs = self.split.log_rates(starts[dim].model(0.65))
            return self._bits(logs, f"linear in {dim}, before EM")

        active = np.count_nonzero(spikes.counts.any(axis=0))
        most = min(0.75 * active, spikes.seconds.any(axis=1).sum() * min(dt, 0.1) / 10)
        dim = self._size([x for x in self.dims if x <= max(most, 1)], score)
        systems = {f"linear in {dim}": starts[dim].improved(spikes, self.rounds)}
        if dim <= self.most_switching_dim and self.tried[f"linear in {dim}, before EM"] > 0:
            switching = LatentSystem.started(spikes, dt, dim, num_modes=2)
            systems[f"switching in {dim}"] = switching.improved(spikes, self.rounds)
        scores = [
            self._bits(self.split.log_rates(x.model(1.0)), name) for name, x in systems.items()
        ]
        has_modes = self.slack * scores[-1] > max(scores[0], 0)
        return list(systems.values())[has_modes]

    def _chain_rates(self, chains: list[Chain], strength: float) -> ByBin:
        models = [for_scoring(chain, self.split.dt, strength) for chain in chains]
        return np.mean([self.split.log_rates(model) for model in models], axis=0)

    def _chains(self) -> list[Chain]:
        spikes, dt, chains = self.split.fitted, self.split.dt, {}

        def score(count: int) -> float:
            fit = self.discrete.fit
            chains[count] = [fit(spikes, dt, count, self.rng) for _ in range(self.chains_tried)]
            logs = self._chain_rates(chains[count], self.discrete.strength)
            return self._bits(logs, f"{count} discrete states")

        most = spikes.seconds.any(axis=1).sum() / self.bins_per_state
        count = self._size([x for x in self.state_counts if x <= max(most, 3)], score)
        # An average of many can bear more states than these few could.
        return [chain for size in chains if count <= size < 3 * count for chain in chains[size]]

    def run(self) -> Latents:
        system, chains, split = self._continuous(), self._chains(), self.split
        continuous = {x: split.log_rates(system.model(x)) for x in self.strengths[1:]}
        discrete = {x: self._chain_rates(chains, x) for x in self.strengths}
        strength, chain_strength = (
            max(rates, key=lambda x, own=rates: self._bits(own[x]))
            for rates in (continuous, discrete)
        )
        blends = {
            x: x * continuous[strength] + (1 - x) * discrete[chain_strength] for x in self.shares
        }
        share = max(blends, key=lambda x: self._bits(blends[x]))
        self._bits(blends[share], "the average")
        gain = split.gain(blends[share])

        kept = self.chains_kept if share < 1 and gain.is_real else 1  # one finds the lost units
        sizes = islice(cycle(dict.fromkeys(len(chain.rates) for chain in chains)), kept)
        refitted = []
        for count in sizes:
            refitted.append(self.discrete.fit(split.whole, split.dt, count, self.rng))
            self.report()
        model = system.improved(split.whole, self.final_rounds).model(strength)
        return Latents(model, refitted, chain_strength, share, gain)
