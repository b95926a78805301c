"""Draws from a Laplace approximation, put right by their importance weights.

Each draw is accepted or not in turn, by its weight beside the last one's. That makes an exact
Metropolis-Hastings chain, to which the usual diagnostics apply, from draws that were all evaluated
at once and with no gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from snpf_dynamax.bayes.blocks import Block
from snpf_dynamax.bayes.laplace import Laplace

MAX_PARETO_K = 0.7  # past it, no practical number of draws is enough (Vehtari et al. 2024)
AT_ONCE = 25  # draws in one compiled call

_FREEDOM = 6.0  # of the proposal, at least; tails heavier than the posterior's bound the weights
# Effective draws for each one made. A Gaussian posterior gives over 0.8, and one that gives much
# less may have a curved tail that no draw has found.
_LEAST_EFFICIENCY = 0.65
_FEWEST_FOR_A_TAIL = 25


class Weighted(NamedTuple):
    draws: Float[np.ndarray, "count size"]
    log_weights: Float[np.ndarray, " count"]

    @property
    def efficiency(self) -> float:
        return float(1 / np.sum(special.softmax(self.log_weights) ** 2) / len(self.draws))

    @property
    def pareto_k(self) -> float:
        """The shape of the largest weights' tail."""
        if len(self.draws) < _FEWEST_FOR_A_TAIL:
            return np.inf
        weights = np.sort(special.softmax(self.log_weights))
        size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
        excess = weights[-size:] - weights[-size - 1]
        if excess.mean() == 0:
            return -np.inf
        return float(stats.genpareto.fit(excess / excess.mean(), 0.1, floc=0, scale=1)[0])

    @property
    def is_good(self) -> bool:
        return self.efficiency > _LEAST_EFFICIENCY and self.pareto_k < MAX_PARETO_K

    def refitted(self, laplace: Laplace) -> Laplace:
        """To the weighted moments, as far as the effective draws can tell them."""
        weights = special.softmax(self.log_weights)
        white = np.linalg.solve(laplace.root, (self.draws - laplace.mode).T).T
        trust = 1 / (1 + 2 * len(laplace.mode) * np.sum(weights**2))
        shift = trust * weights @ white
        scatter = (white - shift).T * weights @ (white - shift)
        covariance = trust * scatter + (1 - trust) * np.eye(len(shift))
        return Laplace(
            laplace.mode + laplace.root @ shift, laplace.root @ np.linalg.cholesky(covariance)
        )

    def chains(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "chains draws size"]:
        rows = np.arange(len(self.draws)).reshape(count, -1)
        thresholds = np.log(rng.random(rows.shape))
        for draw in range(1, rows.shape[1]):
            gains = self.log_weights[rows[:, draw]] - self.log_weights[rows[:, draw - 1]]
            rows[:, draw] = np.where(gains > thresholds[:, draw], rows[:, draw], rows[:, draw - 1])
        return self.draws[rows]


def weigh(
    block: Block,
    laplace: Laplace,
    count: int,
    rng: np.random.Generator,
    report: Callable[[int], object],
) -> Weighted:
    """``count`` draws of a Student's t. ``report`` is told of each batch."""
    size = len(laplace.mode)
    proposal = stats.multivariate_t(np.zeros(size), df=max(_FREEDOM, size), seed=rng)
    white = proposal.rvs(count + -count % AT_ONCE).reshape(-1, size)
    draws, parts = block.as_array(laplace.mode + white @ laplace.root.T), []
    for batch in draws.reshape(-1, AT_ONCE, size):
        parts.append(np.asarray(block.density.of_many(batch, block.context), float))
        report(AT_ONCE)
    values = np.nan_to_num(np.concatenate(parts), nan=-1e30, posinf=-1e30, neginf=-1e30)
    return Weighted(draws[:count], (values - proposal.logpdf(white))[:count])
