"""Finding units that are one neuron counted twice."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

from snpf_dynamax.core.spans import Times

_SAME_SPIKE = 0.0005  # seconds; two detections of one spike lie closer, and two spikes seldom do
_MAX_SPIKES = 500_000  # the earliest so many show a duplicate as well as all would
_FEWEST_SPIKES = 50  # fewer can coincide by chance
_LEAST_SHARE = 0.3  # of the smaller unit's spikes; a synapse gives a few percent
# Spikes that came counted in long bins coincide whenever two fields overlap.
_LEAST_SHARE_OF_COUNTS = 0.95
_OVER_CHANCE = 3


class Duplicate(NamedTuple):
    first: int
    second: int
    share: float


def find_duplicates(
    times: Times, columns: Int[np.ndarray, " times"], num_units: int
) -> list[Duplicate]:
    """Pairs of units that often fire at the same instant, the worst first."""
    if len(times) > _MAX_SPIKES:
        sample = times[:: 1 + len(times) // _MAX_SPIKES]
        early = times <= np.quantile(sample, _MAX_SPIKES / len(times))
        times, columns = times[early], columns[early]
    instants, rows = np.unique(np.round(times / _SAME_SPIKE), return_inverse=True)
    if len(instants) < _FEWEST_SPIKES:
        return []
    fired = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(instants), num_units))
    fired.data[:] = 1
    totals, pairs = fired.sum(axis=0), sparse.triu(fired.T @ fired, 1).tocoo()
    fewer, more = np.sort([totals[pairs.row], totals[pairs.col]], axis=0)
    shares, chance = pairs.data / fewer, more / len(instants)
    is_counted = np.quantile(np.diff(instants), 0.01) > 2
    if not is_counted:
        chance = more / np.ptp(instants)
    least = _LEAST_SHARE_OF_COUNTS if is_counted else _LEAST_SHARE
    suspect = (fewer >= _FEWEST_SPIKES) & (shares > least) & (shares > _OVER_CHANCE * chance)
    duplicates = zip(pairs.row[suspect], pairs.col[suspect], shares[suspect], strict=True)
    return sorted((Duplicate(*pair) for pair in duplicates), key=lambda pair: -pair.share)
