"""When to learn: only while most units confirm one another's maps.

In sleep or in another place the units are still tied to one another, and learning would bend the
maps to those ties.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from snpf_dynamax.decoder.adaptation.cross_prediction import Agreement

Totals = Float[np.ndarray, " steps"]
"""Of all the units' spikes."""


@dataclass(frozen=True)
class Gate:
    """A window's support is 1 where it just passes the weakest of three tests.

    Attributes:
        least_confirmed: The realised share of the information that was due. Running had 0.3 to
            1.5, and sleep under 0.1.
        least_vote: The units' mean agreement. It was 0.4 to 0.7 with a third of them swapped, and
            mostly under 0.3 with all of them moved.
        vote_nats: A unit that promises so many has half a vote.
        least_overlap, no_overlap: Of the population's count with the predicted one, beside that of
            Poisson spikes. Replay confirms maps too, but comes in bursts. Running had 0.75 or more.
        overlap_steps: That are counted together for it.
        recency, most_support: A window's weight in a running mean, and the most that it adds.
        most_shortfall: Of that mean below 1. So one lucky window opens nothing.
    """

    least_confirmed: float = 0.25
    least_vote: float = 0.4
    vote_nats: float = 5.0
    least_overlap: float = 0.7
    no_overlap: float = 0.5
    overlap_steps: int = 5
    recency: float = 0.3
    most_support: float = 1.3
    most_shortfall: float = 0.25

    def support(self, agreement: Agreement, due: float, counts: Totals, expected: Totals) -> float:
        promised = np.maximum(agreement.promised, 0)
        weights = 1 / (promised + self.vote_nats)
        votes = weights @ np.clip(agreement.realised, -promised / 2, promised)
        vote = votes / (weights @ promised + 1e-9)
        confirmed = agreement.realised.sum() / (due + 1e-9)
        overlap = self._overlap(counts, expected) - self.no_overlap
        timing = overlap / (self.least_overlap - self.no_overlap)
        return float(min(confirmed / self.least_confirmed, vote / self.least_vote, timing))

    def _overlap(self, counts: Totals, expected: Totals) -> float:
        starts = np.arange(0, len(counts), self.overlap_steps)
        counts, expected = np.add.reduceat(counts, starts), np.add.reduceat(expected, starts)
        expected = expected * (counts.sum() / (expected.sum() + 1e-9))
        # A Poisson count falls short of its mean by about 0.4 of its deviation, on average.
        by_chance = np.maximum(expected - 0.4 * np.sqrt(expected), expected**2 / (1 + expected))
        return float(np.minimum(counts, expected).sum() / (by_chance.sum() + 1e-9))

    def shortfall_after(self, shortfall: float, support: float) -> float:
        own = 1 - min(max(support, 0), self.most_support)
        return shortfall + self.recency * (own - shortfall)

    def is_open(self, shortfall: float, support: float) -> bool:
        return support >= 1 and shortfall <= self.most_shortfall
