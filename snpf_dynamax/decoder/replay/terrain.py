"""The places that replay may visit, the distances among them, and each unit's rate at each."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.decoder.designs import GraphDesign, MapDesign
from snpf_dynamax.decoder.fitted import Fitted, Member
from snpf_dynamax.decoder.track import Points

Square = Float[np.ndarray, "places places"]

_MOST_PLACES = 256  # a shuffle takes time with their square
_FINEST = 0.012  # of the extent, from any state to its place; a fraction of the narrowest field
_NEIGHBOURHOOD = 3.2  # times that reach: enough to join diagonals, and less than a gap between arms
_LEAST_SMOOTHING = 0.015  # of the extent; less would show each state
_AT_REST = 0.03  # of a running state's weight; spikes at rest are partly those of replay
_OFF_FIELD = 0.03  # of a unit's mean rate, which it may fire at anywhere
_VELOCITIES = 16  # over which maps that depend on them are averaged


class _Samples(NamedTuple):
    """A model's rates at many states, in standard units."""

    positions: Points
    weights: Float[np.ndarray, " states"]
    rates: Float[np.ndarray, "units states"]
    usual_speed: float


@dataclass(frozen=True)
class Terrain:
    """In standard units. Replay needs only the geometry of what the decoder learned."""

    points: Points
    distances: Square
    """By the shortest way that stays on the ground."""
    circular: bool
    rates: Float[np.ndarray, "units places"]
    powers: Float[np.ndarray, " units"]
    """What each unit's spikes count for."""
    usual_speed: float
    """Of the animal: the root of its mean square."""

    @classmethod
    def of(cls, fit: Fitted) -> Self:
        member = next(
            (x for x in fit.members if isinstance(x.design, GraphDesign | MapDesign)), None
        )
        if member is None:
            raise ValueError(
                'replay needs rate maps, and this decoder has none; fit it with encoder="states" '
                "(--set encoder=states)"
            )
        circular, samples = bool(fit.behaviour.period), _samples(member, len(fit.behaviour.mean))
        extent = 2.0 if circular else 1.0
        points, reach = _cover(samples, circular, extent * _FINEST)
        gaps = _gaps(samples.positions, points, circular)
        width = max(extent * _LEAST_SMOOTHING, reach / 2)
        weights = samples.weights[:, None] * np.exp(
            (gaps.min(axis=0) ** 2 - gaps**2) / (2 * width**2)
        )
        rates = samples.rates @ (weights / weights.sum(axis=0))
        rates += _OFF_FIELD * rates.mean(axis=1, keepdims=True)
        direct = _gaps(points, points, circular)
        if fit.track is not None and not circular:
            pairs = np.indices(direct.shape).reshape(2, -1)
            along = fit.track.distance(*(fit.behaviour.frame.outward(points[x]) for x in pairs))
            distances = along.reshape(direct.shape) / fit.behaviour.frame.scale
        else:
            distances = _geodesics(direct, _NEIGHBOURHOOD * reach)
        powers = _powers(member.design.tempering, rates)
        return cls(points, distances, circular, rates, powers, samples.usual_speed)

    @property
    def extent(self) -> float:
        return 2.0 if self.circular else 1.0

    @cached_property
    def peaks(self) -> Int[np.ndarray, " units"]:
        return self.rates.argmax(axis=1)

    def nearest(self, positions: Points) -> Int[np.ndarray, " count"]:
        return _gaps(positions, self.points, self.circular).argmin(axis=1)

    def walk(self, variance: float) -> Square:
        """The chances of a random step with this variance along each axis."""
        chances = np.exp(np.maximum(-(self.distances**2) / (2 * variance), -30))
        return chances / chances.sum(axis=1, keepdims=True)


def _gaps(first: Points, second: Points, circular: bool) -> np.ndarray:
    offsets = first[:, None] - second
    return np.linalg.norm(short_way(offsets) if circular else offsets, axis=-1)


def _samples(member: Member, dim: int) -> _Samples:
    design = member.design
    if isinstance(design, GraphDesign):
        speeds = np.linalg.norm(design.nodes[:, dim:], axis=1)
        usual = float(np.sqrt(design.occupancy @ speeds**2))
        running = np.clip(speeds / usual, _AT_REST, 1)
        return _Samples(design.positions(dim), design.occupancy * running, design.rates, usual)
    assert isinstance(design, MapDesign)
    model, velocities = member.standard_model, design.destinations[:, dim:]
    system = model.bind(model.initialize()[0])
    turn = np.linspace(0, 2 * np.pi, _MOST_PLACES, endpoint=False)[:, None]
    positions = turn if design.walls is None else design.positions(dim)
    rates = np.zeros((system.num_neurons, len(positions)))
    for velocity in velocities[np.linspace(0, len(velocities) - 1, _VELOCITIES).astype(int)]:
        states = np.hstack([positions, np.broadcast_to(velocity, positions.shape)])
        rates += np.exp(system.log_rates(states[:, : system.state_dim].T, None)) / _VELOCITIES  # type: ignore[arg-type]
    usual = float(np.sqrt(np.mean(np.sum(velocities**2, axis=1))))
    return _Samples(positions, np.ones(len(positions)), rates, usual)


def _cover(samples: _Samples, circular: bool, finest: float) -> tuple[Points, float]:
    """Evenly spread places, each the middle of the states around it, and how far those reach."""
    positions, chosen = samples.positions, [int(samples.weights.argmax())]
    gaps = _gaps(positions, positions[chosen], circular)[:, 0]
    while gaps.max() > finest and len(chosen) < _MOST_PLACES:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, _gaps(positions, positions[chosen[-1:]], circular)[:, 0])
    owner = _gaps(positions, positions[chosen], circular).argmin(axis=1)
    offsets = positions - positions[chosen][owner]
    offsets = short_way(offsets) if circular else offsets
    shifts = np.column_stack([np.bincount(owner, axis) / np.bincount(owner) for axis in offsets.T])
    points = positions[chosen] + shifts
    spacing = np.sort(_gaps(points, points, circular), axis=1)[:, 1]
    return points[np.lexsort(points.T[::-1])], float(np.median(spacing)) / 1.3


def _geodesics(direct: Square, longest_step: float) -> Square:
    """Through neighbours. A spanning tree joins any parts that would be left apart."""
    is_joined = (direct < longest_step) | (csgraph.minimum_spanning_tree(direct).toarray() > 0)
    return csgraph.shortest_path(direct * is_joined, directed=False)


def _powers(tempering: np.ndarray, rates: np.ndarray) -> Float[np.ndarray, " units"]:
    """The decoder's relative trust. Its overall doubt is of slow drifts, which replay outruns."""
    means = rates.mean(axis=1, keepdims=True)
    information = np.mean(rates * np.log(rates / means), axis=1) + 1e-12
    return np.minimum(np.sqrt(tempering / np.average(tempering, weights=information)), 1)
