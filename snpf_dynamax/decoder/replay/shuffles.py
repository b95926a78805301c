"""Whether the order of an event's spikes says anything: a permutation test."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from snpf_dynamax.decoder.kernel import log_evidences
from snpf_dynamax.decoder.replay.modes import step_variance
from snpf_dynamax.decoder.replay.state_space import ReplayStateSpace

BySpike = Float[np.ndarray, "spikes places"]

_STEP = 0.01  # seconds; a sweep crosses about half a field, and shorter steps found no more
_LONGEST_GAP = 25  # steps, by when the walk has all but forgotten where it was
_JUMP = 0.003  # the chance of one in a step, so that a stray spike or two do not end a sweep
# Besag and Clifford's (1991) rule: once so many shuffles have done as well, the p-value is plainly
# large, and their share is a valid one.
_ENOUGH = 20
_FIRST_BATCH, _NUMBERS_AT_ONCE = 64, 2**21
_TIE = 1e-3  # nats; rounding must not put the true order ahead of the same order


@dataclass(frozen=True)
class OrderTest:
    """Its statistic is the evidence for a moving place."""

    places: ReplayStateSpace
    speed: float
    num_shuffles: int

    @cached_property
    def walks(self) -> Float[np.ndarray, "gaps places places"]:
        """The transition matrices of one step, of two, and so on."""
        seconds = _STEP * np.arange(1, _LONGEST_GAP + 1)
        walks = np.array([self.places.walk(step_variance(self.speed, gap)) for gap in seconds])
        return ((1 - _JUMP) * walks + _JUMP / walks.shape[1]).astype(np.float32)

    def p_value(
        self, logs: BySpike, offsets: Float[np.ndarray, " spikes"], rng: np.random.Generator
    ) -> float:
        """Of spikes with these log likelihoods, at these rising seconds into the event."""
        steps, numbers = (offsets / _STEP).astype(int), np.arange(len(logs))
        if len(logs) == 0 or steps[0] == steps[-1]:
            return 1.0
        logs = (logs - logs.mean(axis=1, keepdims=True)).astype(np.float32, order="C")
        gaps = np.minimum(np.diff(steps, prepend=steps[0]), _LONGEST_GAP)
        observed = log_evidences(self.walks, gaps, logs, numbers[None])[0]
        as_good, most = np.zeros(0, bool), max(_NUMBERS_AT_ONCE // max(logs.shape), 1)
        while len(as_good) < self.num_shuffles:
            count = min(max(2 * len(as_good), _FIRST_BATCH), most, self.num_shuffles - len(as_good))
            orders = rng.permuted(np.tile(numbers, (count, 1)), axis=1)
            as_good = np.r_[
                as_good, log_evidences(self.walks, gaps, logs, orders) >= observed - _TIE
            ]
            if as_good.sum() >= _ENOUGH:
                return _ENOUGH / float(np.flatnonzero(as_good)[_ENOUGH - 1] + 1)
        return float(as_good.sum() + 1) / (self.num_shuffles + 1)
