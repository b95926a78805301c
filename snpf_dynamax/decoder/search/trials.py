"""Filtering one span with several temperings at once.

This is ``GraphFilter`` with ``DriftingGains``, and a test holds the two equal. It is in NumPy
because trials are short and of many shapes, so compiling would cost more than running them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from snpf_dynamax.core import poisson
from snpf_dynamax.decoder.designs import DRIFT_MEMORY, SHARED_MEMORY
from snpf_dynamax.decoder.search.validation import Span

Masses = Float[np.ndarray, "trials nodes"]

_FLOOR = np.float32(1e-25)  # as in GraphFilter
_LEAST_LOG = -25.0  # of a likelihood ratio; with the floor, less would be subnormal, and slow


class Chain(NamedTuple):
    """States and rates, with the moves of one of the span's steps."""

    moves: sparse.csr_array
    occupancy: Float[np.ndarray, " nodes"]
    restart: float
    rates: Float[np.ndarray, "units nodes"]
    step: float


class Likelihoods(NamedTuple):
    """Each trial's tempering, and the arguments of ``DriftingGains``."""

    tempering: Float[np.ndarray, "trials units"]
    drift: Float[np.ndarray, " units"]
    shared: float
    shared_weights: Float[np.ndarray, " units"]


class Filtered(NamedTuple):
    mass: Masses
    information: Float[np.ndarray, " trials"]


def forward(chain: Chain, likelihoods: Likelihoods, span: Span) -> Iterator[Filtered]:
    """Each step's posteriors."""
    tempering, drift, shared, weights = (np.asarray(x, np.float32) for x in likelihoods)
    occupancy, rates = chain.occupancy.astype(np.float32), chain.rates.astype(np.float32)
    incoming = sparse.csr_array((1 - chain.restart) * chain.moves.T, dtype=np.float32)
    restarts = np.float32(chain.restart) * occupancy + _FLOOR
    # A last column holds the rates that ignore the state.
    table = np.column_stack([rates, rates @ occupancy])
    logs = np.log(table)
    own_kept, shared_kept = np.exp(-chain.step / np.array([DRIFT_MEMORY, SHARED_MEMORY])).tolist()
    seen, expected = np.zeros_like(drift), np.zeros_like(tempering)
    all_seen, all_expected = np.float32(0), np.zeros_like(tempering[:, :1])
    predicted = occupancy + _FLOOR
    for counts, seconds in zip(span.counts, span.seconds, strict=True):
        own = (1 + drift * seen) / (1 + drift * expected)
        gains = own * ((1 + shared * all_seen) / (1 + shared * all_expected))
        terms = poisson.summed(tempering * counts, tempering * gains * seconds, logs, table)
        peak = terms[:, :-1].max(axis=1, keepdims=True)
        mass = np.exp(np.maximum(terms[:, :-1] - peak, _LEAST_LOG)) * predicted
        total = mass.sum(axis=1, keepdims=True)
        mass /= total
        yield Filtered(mass, (peak + np.log(total))[:, 0] - terms[:, -1])
        due = (mass @ rates.T) * seconds
        seen, expected = own_kept * seen + counts, own_kept * expected + due
        all_seen = shared_kept * all_seen + weights @ counts
        all_expected = shared_kept * all_expected + (own * due) @ weights[:, None]
        predicted = (incoming @ mass.T).T + restarts


def backward(chain: Chain, filtered: Float[np.ndarray, "steps nodes"]) -> np.ndarray:
    """One trial's smoothed mass."""
    moves = sparse.csr_array((1 - chain.restart) * chain.moves, dtype=np.float32)
    restarts = (chain.restart * chain.occupancy + _FLOOR).astype(np.float32)
    predicted, smoothed = filtered @ moves + restarts, filtered.copy()
    for step in reversed(range(len(filtered) - 1)):
        ratio = smoothed[step + 1] / predicted[step]
        smoothed[step] *= moves @ ratio + restarts @ ratio
        smoothed[step] /= smoothed[step].sum()
    return smoothed
