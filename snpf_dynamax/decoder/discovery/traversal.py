"""How a decoded path uses its shape: whether it travels along it, or jumps between its parts.

A curve with enough states can wind through a plane, or string separate states together, and still
predict spikes well. The path then gives it away, because it has to jump from one stretch of the
curve to another. All lengths here are fractions of a full turn, or of a line's or a plane's side.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.spatial.distance import cdist

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.tuning_stats import ByState
from snpf_dynamax.decoder.discovery.shapes import Shape
from snpf_dynamax.decoder.kernel import Probs

_STRETCH = 0.2  # A pass crosses a stretch of this length, and a longer step is a jump.
_RING_STRETCHES = np.arange(20) / 20
_INNER_STRETCHES = np.linspace(0.15, 0.65, 8)  # The ends of a line may seldom be reached.
_NEIGHBOURS, _FAR = 10, 0.25
_SLOW_SECONDS = 60.0


class Traversal(NamedTuple):
    """The counts of a path's passes and jumps.

    Attributes:
        forward, backward: How often the path crosses each of several overlapping stretches, from
            one side to the other and without a jump, in each direction.
        jumps: The number of steps that are longer than such a stretch.
        weights: Each pass spreads a weight of 1 over its bins, so a bin at rest has almost none.
        slow_share: The share of the path's variance that a running mean of a minute keeps.
    """

    forward: Int[np.ndarray, " stretches"]
    backward: Int[np.ndarray, " stretches"]
    jumps: int
    weights: Float[np.ndarray, " bins"]
    slow_share: float

    @classmethod
    def from_posteriors(cls, shape: Shape, probs: Probs, dt: float) -> Self:
        """Follow the most probable place in each bin. Unobserved bins break the path."""
        places, place_of = np.unique(shape.positions, axis=0, return_inverse=True)
        by_place = probs @ np.eye(len(places), dtype=np.float32)[place_of.ravel()]
        path, is_ring = places[by_place.argmax(axis=1)], shape.space.is_ring
        steps, points = np.diff(path, axis=0), shape.space.embed(path[probs.any(axis=1)])
        slow = ndimage.uniform_filter1d(points, round(_SLOW_SECONDS / dt) + 1, axis=0)
        slow_share = float(slow.var(axis=0).sum() / (points.var(axis=0).sum() + 1e-12))
        if is_ring:
            path, steps = path / (2 * np.pi), short_way(steps) / (2 * np.pi)
        is_observed = probs.sum(axis=1) > 0
        is_seen = is_observed[1:] & is_observed[:-1]
        is_jump = np.abs(steps).max(axis=1) > _STRETCH + 1e-6
        forward, backward, weights = [], [], np.zeros(len(path))
        for coordinate in path.T:
            for start in _RING_STRETCHES if is_ring else _INNER_STRETCHES:
                offsets = coordinate - start - _STRETCH / 2
                offsets = (offsets + 0.5) % 1 - 0.5 if is_ring else offsets
                passes = _passes(offsets, is_jump | ~is_seen)
                forward.append(np.count_nonzero(offsets[passes[:, 0]] < 0))
                backward.append(len(passes) - forward[-1])
                for first, last in passes:
                    weights[first : last + 1] += 1 / (last + 1 - first)
        jumps = int(np.sum(is_jump & is_seen))
        return cls(np.array(forward), np.array(backward), jumps, weights, slow_share)

    @property
    def passes(self) -> Int[np.ndarray, " stretches"]:
        return self.forward + self.backward

    @property
    def is_one_way(self) -> bool:
        """Whether nine in ten of all passes are in the same direction."""
        return bool(min(self.forward.sum(), self.backward.sum()) < 0.1 * self.passes.sum())

    @property
    def round_trips(self) -> int:
        """How often the busiest stretch is crossed there and back."""
        return int(np.minimum(self.forward, self.backward).max())


def _passes(
    offsets: Float[np.ndarray, " bins"], is_break: Bool[np.ndarray, " bins-1"]
) -> Int[np.ndarray, "passes 2"]:
    """Return the first and last bin of each pass, given the offsets from a stretch's middle."""
    goes_round_the_back = np.abs(np.diff(offsets)) > 0.5
    pieces = np.cumsum(np.r_[0, is_break | goes_round_the_back])
    outside = np.flatnonzero(np.abs(offsets) > _STRETCH / 2)
    first, last = outside[:-1], outside[1:]
    is_pass = (offsets[first] * offsets[last] < 0) & (pieces[first] == pieces[last])
    return np.c_[first, last][is_pass]


def folded_share(rates: ByState) -> float:
    """Measure how far a ring of states doubles back on itself, from their rates in ring order.

    It is the share of each state's nearest neighbours in firing pattern, by Hellinger distance,
    that lie over a quarter of a turn away. An open ring has 0, and a line that is traced out along
    one side and back along the other has about 0.25.
    """
    patterns = np.sqrt(rates / rates.sum(axis=1, keepdims=True))
    nearest = np.argsort(cdist(patterns, patterns), axis=1)[:, 1 : _NEIGHBOURS + 1]
    apart = np.abs(nearest - np.arange(len(rates))[:, None]) / len(rates)
    return float(np.mean(np.minimum(apart, 1 - apart) > _FAR))
