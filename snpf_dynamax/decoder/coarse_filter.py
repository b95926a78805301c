"""Filtering on learned states in long steps, with several temperings at once.

This is ``GraphFilter`` with ``DriftingGains``, and a test holds the two equal. It is in NumPy
because its runs are short and of many shapes, so compiling would cost more than running them.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import sparse

from snpf_dynamax.core import poisson
from snpf_dynamax.decoder.designs import DRIFT_MEMORY, SHARED_MEMORY

ByStep = Float[np.ndarray, "steps units"]

_FLOOR = np.float32(1e-25)  # as in GraphFilter
_LEAST_LOG = -25.0  # of a likelihood ratio; with the floor, less would be subnormal, and slow
_NEGLIGIBLE = 1e-4  # a chance of a move; dropping those keeps the moves of long steps sparse


class Chain(NamedTuple):
    """States and their rates, with the moves of ``step`` seconds."""

    moves: sparse.csr_array
    occupancy: Float[np.ndarray, " nodes"]
    jump_rate: float
    rates: Float[np.ndarray, "units nodes"]
    step: float

    @property
    def restart(self) -> float:
        return float(-np.expm1(-self.jump_rate * self.step))

    def coarsened(self, repeats: int) -> Self:
        """With so many steps as one."""
        moves = self.moves
        for _ in range(repeats - 1):
            moves = moves @ self.moves
            moves = sparse.csr_array(moves * (moves > _NEGLIGIBLE))
        moves = sparse.csr_array(sparse.diags_array(1 / moves.sum(axis=1)) @ moves)
        return self._replace(moves=moves, step=repeats * self.step)


class Likelihoods(NamedTuple):
    """Each run's tempering, and the arguments of ``DriftingGains``."""

    tempering: Float[np.ndarray, "runs units"]
    drift: Float[np.ndarray, " units"]
    shared: float
    shared_weights: Float[np.ndarray, " units"]


class Filtered(NamedTuple):
    mass: Float[np.ndarray, "runs nodes"]
    rates: Float[np.ndarray, "runs units"]
    """Their means under that mass, at a gain of one."""


def forward(
    chain: Chain, likelihoods: Likelihoods, counts: ByStep, seconds: ByStep
) -> Iterator[Filtered]:
    """Each step's posteriors."""
    tempering, drift, shared, weights = (np.asarray(x, np.float32) for x in likelihoods)
    occupancy, rates = chain.occupancy.astype(np.float32), chain.rates.astype(np.float32)
    incoming = sparse.csr_array((1 - chain.restart) * chain.moves.T, dtype=np.float32)
    restarts, logs = chain.restart * occupancy + _FLOOR, np.log(rates)
    own_kept, shared_kept = np.exp(-chain.step / np.array([DRIFT_MEMORY, SHARED_MEMORY])).tolist()
    seen, expected = np.zeros_like(drift), np.zeros_like(tempering)
    all_seen, all_expected = np.float32(0), np.zeros_like(tempering[:, :1])
    predicted = occupancy + _FLOOR
    for fired, time in zip(counts, seconds, strict=True):
        own = (1 + drift * seen) / (1 + drift * expected)
        gains = own * ((1 + shared * all_seen) / (1 + shared * all_expected))
        terms = poisson.summed(tempering * fired, tempering * gains * time, logs, rates)
        terms -= terms.max(axis=1, keepdims=True)
        mass = np.exp(np.maximum(terms, _LEAST_LOG)) * predicted
        mass /= mass.sum(axis=1, keepdims=True)
        mean_rates = mass @ rates.T
        yield Filtered(mass, mean_rates)
        due = mean_rates * time
        seen, expected = own_kept * seen + fired, own_kept * expected + due
        all_seen = shared_kept * all_seen + weights @ fired
        all_expected = shared_kept * all_expected + (own * due) @ weights[:, None]
        predicted = (incoming @ mass.T).T + restarts


def backward(chain: Chain, filtered: Float[np.ndarray, "steps nodes"]) -> np.ndarray:
    """One run's smoothed mass."""
    moves = sparse.csr_array((1 - chain.restart) * chain.moves, dtype=np.float32)
    restarts = (chain.restart * chain.occupancy + _FLOOR).astype(np.float32)
    predicted, smoothed = filtered @ moves + restarts, filtered.copy()
    for step in reversed(range(len(filtered) - 1)):
        ratio = smoothed[step + 1] / predicted[step]
        smoothed[step] *= moves @ ratio + restarts @ ratio
        smoothed[step] /= smoothed[step].sum()
    return smoothed
