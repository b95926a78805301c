"""Whether the order of an event's spikes says anything: a permutation test."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from snpf_dynamax.decoder.replay.modes import step_variance
from snpf_dynamax.decoder.replay.terrain import Square, Terrain

BySpike = Float[np.ndarray, "spikes places"]

_STEP = 0.01  # seconds; a sweep crosses about half a field, and shorter steps found no more
_LONGEST_GAP = 25  # steps, by when the walk has all but forgotten where it was
_JUMP = 0.003  # the chance of one in a step, so that a stray spike or two do not end a sweep
_LEAST_LOG = np.float32(-30)  # with the jumps, products then stay clear of subnormal numbers
# Besag and Clifford's (1991) rule: once so many shuffles have done as well, the p-value is plainly
# large, and their share is a valid one.
_ENOUGH = 20
_FIRST_BATCH, _NUMBERS_AT_ONCE = 64, 2**21
_TIE = 1e-3  # nats; rounding must not put the true order ahead of the same order


@dataclass(frozen=True)
class OrderTest:
    """Its statistic is the evidence for a moving place."""

    terrain: Terrain
    speed: float
    num_shuffles: int
    _walks: dict[int, Square] = field(default_factory=dict)

    def _walk(self, steps: int) -> Square:
        steps = min(steps, _LONGEST_GAP)
        if steps not in self._walks:
            walk = self.terrain.walk(step_variance(self.speed, steps * _STEP))
            self._walks[steps] = ((1 - _JUMP) * walk + _JUMP / len(walk)).astype(np.float32)
        return self._walks[steps]

    def _evidences(
        self,
        logs: BySpike,
        steps: Int[np.ndarray, " spikes"],
        orders: Int[np.ndarray, "orders spikes"],
    ) -> Float[np.ndarray, " orders"]:
        """With spike ``orders[i, k]`` fired at the time of the ``k``-th."""
        used, firsts, sizes = np.unique(steps, return_index=True, return_counts=True)
        mass, totals = np.ones((len(orders), logs.shape[1]), np.float32), np.zeros(len(orders))
        for gap, first, size in zip(np.diff(used, prepend=used[0]), firsts, sizes, strict=True):
            chosen = orders[:, first : first + size].ravel()
            rows = np.ones(len(chosen), np.float32), chosen, size * np.arange(len(orders) + 1)
            terms = sparse.csr_array(rows, (len(orders), len(logs))) @ logs
            peaks = terms.max(axis=1, keepdims=True)
            mass = mass @ self._walk(gap) if gap else mass
            mass *= np.exp(np.maximum(terms - peaks, _LEAST_LOG))
            sums = mass.sum(axis=1, keepdims=True)
            mass /= sums
            totals += (peaks + np.log(sums))[:, 0]
        return totals

    def p_value(
        self, logs: BySpike, offsets: Float[np.ndarray, " spikes"], rng: np.random.Generator
    ) -> float:
        """Of spikes with these log likelihoods, at these rising seconds into the event."""
        steps, numbers = (offsets / _STEP).astype(int), np.arange(len(logs))
        if len(logs) == 0 or steps[0] == steps[-1]:
            return 1.0
        logs = (logs - logs.mean(axis=1, keepdims=True)).astype(np.float32)
        observed = self._evidences(logs, steps, numbers[None])[0]
        as_good, most = np.zeros(0, bool), max(_NUMBERS_AT_ONCE // max(logs.shape), 1)
        while len(as_good) < self.num_shuffles:
            count = min(max(2 * len(as_good), _FIRST_BATCH), most, self.num_shuffles - len(as_good))
            orders = rng.permuted(np.tile(numbers, (count, 1)), axis=1)
            as_good = np.r_[as_good, self._evidences(logs, steps, orders) >= observed - _TIE]
            if as_good.sum() >= _ENOUGH:
                return _ENOUGH / float(np.flatnonzero(as_good)[_ENOUGH - 1] + 1)
        return float(as_good.sum() + 1) / (self.num_shuffles + 1)
