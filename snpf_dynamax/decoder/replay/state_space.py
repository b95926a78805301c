"""The places that replay may visit, the distances among them, and each unit's rate at each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from snpf_dynamax.core.tuning_stats import PerUnit
from snpf_dynamax.decoder.clustering import group_means
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.state_space import Points, StateSpace

Square = Float[np.ndarray, "places places"]

_MOST_PLACES = 256  # a shuffle takes time with their square
_FINEST = 0.012  # of the extent, from any state to its place; a fraction of the narrowest field
_NEIGHBOURHOOD = 3.2  # times that reach: enough to join diagonals, and less than a gap between arms
_LEAST_SMOOTHING = 0.015  # of the extent; less would show each state
_AT_REST = 0.03  # of a running state's weight; spikes at rest are partly those of replay
_OFF_FIELD = 0.03  # of a unit's mean rate, which it may fire at anywhere


@dataclass(frozen=True)
class ReplayStateSpace:
    """In standard units. Replay needs only the geometry of what the decoder learned.

    Attributes:
        space: The behaviour's.
        points: The places.
        distances: By the shortest way that stays in the arena.
        rates: Each unit's at each place.
        tempering: What each unit's spikes count for.
        usual_speed: The animal's: the root of its mean square.
    """

    space: StateSpace
    points: Points
    distances: Square
    rates: Float[np.ndarray, "units places"]
    tempering: PerUnit
    usual_speed: float

    @classmethod
    def from_average(cls, average: ModelAverage) -> Self:
        model = next((model for model in average.models if model.has_rate_maps), None)
        if model is None:
            raise ValueError(
                'replay needs rate maps, and this decoder has none; fit it with encoder="states" '
                "(--set encoder=states)"
            )
        space, support = model.space, model.support
        running = support.occupancy * np.clip(support.speeds / support.usual_speed, _AT_REST, 1)
        points, reach = _cover(space, support.positions, int(running.argmax()))
        gaps = space.distances(support.positions, points)
        width = max(space.extent * _LEAST_SMOOTHING, reach / 2)
        weights = running[:, None] * np.exp((gaps.min(axis=0) ** 2 - gaps**2) / (2 * width**2))
        rates = support.rates @ (weights / weights.sum(axis=0))
        rates += _OFF_FIELD * rates.mean(axis=1, keepdims=True)
        direct = space.distances(points, points)
        if average.track is not None:
            pairs = space.unstandardize(points[np.indices(direct.shape).reshape(2, -1)])
            distances = average.track.distance(*pairs).reshape(direct.shape) / space.length_scale
        else:
            distances = _geodesics(direct, _NEIGHBOURHOOD * reach)
        tempering = _tempering(model.tempering, rates)
        return cls(space, points, distances, rates, tempering, support.usual_speed)

    @cached_property
    def peaks(self) -> Int[np.ndarray, " units"]:
        return self.rates.argmax(axis=1)

    def nearest(self, positions: Points) -> Int[np.ndarray, " count"]:
        return self.space.distances(positions, self.points).argmin(axis=1)

    def walk(self, variance: float) -> Square:
        """The transition matrix of a random step with this variance along each axis."""
        probs = np.exp(np.maximum(-(self.distances**2) / (2 * variance), -30))
        return probs / probs.sum(axis=1, keepdims=True)

    def distance_between(self, first: Points, second: Points) -> Float[np.ndarray, " count"]:
        """By the shortest way, between positions in the behaviour's units."""
        space = self.space
        first, second = np.broadcast_arrays(space.standardize(first), space.standardize(second))
        here, there = self.nearest(first), self.nearest(second)
        straight = np.linalg.norm(space.difference(first, second), axis=1)
        # The places are coarse, so they give only the detour.
        direct = np.linalg.norm(space.difference(self.points[here], self.points[there]), axis=1)
        return space.length_scale * (straight + np.maximum(self.distances[here, there] - direct, 0))


def _cover(space: StateSpace, positions: Points, first: int) -> tuple[Points, float]:
    """Evenly spread places, each the middle of the states around it, and how far those reach."""
    chosen = [first]
    gaps = space.distances(positions, positions[chosen])[:, 0]
    while gaps.max() > space.extent * _FINEST and len(chosen) < _MOST_PLACES:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, space.distances(positions, positions[chosen[-1:]])[:, 0])
    owner = space.distances(positions, positions[chosen]).argmin(axis=1)
    offsets = space.difference(positions, positions[chosen][owner])
    points = positions[chosen] + group_means(offsets, owner, len(chosen))
    spacing = np.sort(space.distances(points, points), axis=1)[:, 1]
    return points[np.lexsort(points.T[::-1])], float(np.median(spacing)) / 1.3


def _geodesics(direct: Square, longest_step: float) -> Square:
    """Through neighbours. A spanning tree joins any parts that would be left apart."""
    is_joined = (direct < longest_step) | (csgraph.minimum_spanning_tree(direct).toarray() > 0)
    return csgraph.shortest_path(direct * is_joined, directed=False)


def _tempering(while_running: PerUnit, rates: np.ndarray) -> PerUnit:
    """The decoder's relative weights. Its overall doubt is of slow drifts, which replay outruns."""
    means = rates.mean(axis=1, keepdims=True)
    information = np.mean(rates * np.log(rates / means), axis=1) + 1e-12
    return np.minimum(np.sqrt(while_running / np.average(while_running, weights=information)), 1)
