"""The models that a decoder can fit, as arrays in standard units.

Saved decoders hold these fields by name; see ``storage``.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.backend import Backend
from snpf_dynamax.decoder.frame import STANDARD, Frame
from snpf_dynamax.decoder.places import Places
from snpf_dynamax.decoder.track import Points, Track
from snpf_dynamax.models.arenas.base import Arena
from snpf_dynamax.models.arenas.mask import Mask
from snpf_dynamax.models.arenas.shapes import Box, Ring
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.dynamics.diffusions import BrownianMotion, LinearDynamics
from snpf_dynamax.models.dynamics.smooth_motion import IntegratedBrownianMotion
from snpf_dynamax.models.dynamics.wrappers import Jumping, Reflected
from snpf_dynamax.models.graphs.nodes import Nodes
from snpf_dynamax.models.graphs.rates import NodeRates
from snpf_dynamax.models.graphs.walk import GraphWalk
from snpf_dynamax.models.initial import GaussianInitial, UniformInitial
from snpf_dynamax.models.intensities.gains import DriftingGains
from snpf_dynamax.models.intensities.interpolation import Table
from snpf_dynamax.models.intensities.log_linear import LogLinear
from snpf_dynamax.models.intensities.rate_maps import RateMaps
from snpf_dynamax.ssm import PointProcessSSM

# Seconds. A unit's gain must outlast a lap or two, or it would take a visit to the field for drift.
# The shared one follows bursts.
DRIFT_MEMORY, SHARED_MEMORY = 60.0, 0.5
_PRIOR_DEVIATIONS = 3.0  # of a Gaussian start, which hold nearly all of it
_PADDING = 0.01  # of the extent, so that no node lies on the box around them


@dataclass(frozen=True)
class Walls:
    """The arguments of a ``Mask``."""

    cells: Bool[np.ndarray, "..."]
    low: Float[np.ndarray, " dim"]
    high: Float[np.ndarray, " dim"]

    def middles(self) -> Points:
        """Of the open cells."""
        return (
            self.low + (np.argwhere(self.cells) + 0.5) * (self.high - self.low) / self.cells.shape
        )

    def arena(self, frame: Frame) -> Mask:
        return Mask(self.cells, frame.outward(self.low), frame.outward(self.high))


@dataclass(frozen=True)
class Inertia:
    """What makes motion smooth."""

    friction: float
    speed: Float[np.ndarray, " dim"]
    """The standard deviation of each velocity."""
    potential: Float[np.ndarray, "..."] | None = None
    """On the position nodes of the rate maps."""


@dataclass(frozen=True)
class MapDesign:
    """Rate maps on a grid, and free motion inside walls or, without walls, on a ring."""

    rates: Float[np.ndarray, "units ..."]
    low: Float[np.ndarray, " axes"]
    high: Float[np.ndarray, " axes"]
    sigma: Float[np.ndarray, "dim dim"]
    jump_rate: float
    destinations: Float[np.ndarray, "count 2*dim"]
    tempering: Float[np.ndarray, " units"]
    inertia: Inertia | None = None
    walls: Walls | None = None

    def build(self, dt: float, backend: Backend, frame: Frame = STANDARD) -> PointProcessSSM:
        """The model, in the units of ``frame``."""
        low, high = frame.outward(self.low), frame.outward(self.high)
        arena: Arena = Ring() if self.walls is None else self.walls.arena(frame)
        sigma = frame.scale * self.sigma
        motion: Dynamics = BrownianMotion(sigma)
        start = UniformInitial()
        if (inertia := self.inertia) is not None:
            potential = None
            if inertia.potential is not None:
                depths = frame.scale**2 * inertia.potential
                corners = low[: arena.dim], high[: arena.dim]
                potential = Table(depths, *corners, periodic=arena.periodic)
            motion = IntegratedBrownianMotion(inertia.friction, sigma, potential=potential)
            start = UniformInitial(np.zeros(arena.dim), frame.scale * inertia.speed)
        motion = Reflected(motion, arena)
        if self.jump_rate > 0:
            targets = frame.outward(self.destinations[:, : motion.state_dim])
            motion = Jumping(motion, self.jump_rate, targets)
        maps = RateMaps(self.rates, low, high, periodic=arena.periodic)
        return PointProcessSSM(motion, maps, dt, start, tempering=self.tempering, backend=backend)

    def positions(self, dim: int) -> Points:
        """Some points that span the places that the state can reach."""
        return np.zeros((1, 1)) if self.walls is None else self.walls.middles()

    def prior_variances(self, dim: int) -> Float[np.ndarray, " dim"]:
        return np.full(1, np.pi**2 / 3) if self.walls is None else self.positions(dim).var(axis=0)


@dataclass(frozen=True)
class LinearMotion:
    """The arguments of ``LinearDynamics``."""

    weights: Float[np.ndarray, "state_dim state_dim"]
    bias: Float[np.ndarray, " state_dim"]
    sigma: Float[np.ndarray, "state_dim dim"]


@dataclass(frozen=True)
class LinearDesign:
    """Log-linear rates and linear motion, from a Gaussian start."""

    weights: Float[np.ndarray, "units state_dim"]
    biases: Float[np.ndarray, " units"]
    motion: LinearMotion
    mean: Float[np.ndarray, " state_dim"]
    covariance: Float[np.ndarray, "state_dim state_dim"]
    tempering: Float[np.ndarray, " units"]

    def build(self, dt: float, backend: Backend, frame: Frame = STANDARD) -> PointProcessSSM:
        """The model, in the units of ``frame``."""
        origin, weights = frame.origin(len(self.mean)), self.weights / frame.scale
        bias = frame.scale * self.motion.bias - self.motion.weights @ origin
        return PointProcessSSM(
            LinearDynamics(self.motion.weights, frame.scale * self.motion.sigma, bias),
            LogLinear(weights, self.biases - weights @ origin),
            dt,
            GaussianInitial(frame.outward(self.mean), frame.scale**2 * self.covariance),
            tempering=self.tempering,
            backend=backend,
        )

    def positions(self, dim: int) -> Points:
        offsets = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 33)] * dim), (dim, -1)).T
        return self.mean[:dim] + _PRIOR_DEVIATIONS * self.prior_variances(dim) ** 0.5 * offsets

    def prior_variances(self, dim: int) -> Float[np.ndarray, " dim"]:
        return np.diag(self.covariance)[:dim]


@dataclass(frozen=True)
class GraphDesign:
    """Learned states of position and velocity, with their moves, their rates and drifting gains."""

    nodes: Float[np.ndarray, "nodes 2*dim"]
    scales: Float[np.ndarray, " 2*dim"]
    circular: bool
    edges: Int[np.ndarray, "2 moves"]
    chances: Float[np.ndarray, " moves"]
    step: float
    occupancy: Float[np.ndarray, " nodes"]
    jump_rate: float
    rates: Float[np.ndarray, "units nodes"]
    tempering: Float[np.ndarray, " units"]
    drift: Float[np.ndarray, " units"]
    shared: float
    shared_weights: Float[np.ndarray, " units"]
    walls: Walls | None = None
    drift_memory: float = DRIFT_MEMORY
    shared_memory: float = SHARED_MEMORY

    @property
    def moves(self) -> sparse.csr_array:
        return sparse.csr_array((self.chances, tuple(self.edges)), (len(self.nodes),) * 2)

    def build(self, dt: float, backend: Backend, frame: Frame = STANDARD) -> PointProcessSSM:
        """The model, in the units of ``frame``."""
        nodes = Nodes(frame.outward(self.nodes), frame.scale * self.scales, self.circular)
        places = self.positions(nodes.dim // 2)
        corners = places.min(axis=0) - _PADDING, places.max(axis=0) + _PADDING
        motion = GraphWalk(
            nodes,
            self.moves,
            self.step,
            restart_rate=self.jump_rate,
            occupancy=self.occupancy,
            arena=Box(*map(frame.outward, corners))
            if self.walls is None
            else self.walls.arena(frame),
        )
        rates = DriftingGains(
            NodeRates(nodes, self.rates),
            drift=self.drift,
            drift_memory=self.drift_memory,
            shared=self.shared,
            shared_memory=self.shared_memory,
            shared_weights=self.shared_weights,
        )
        return PointProcessSSM(motion, rates, dt, tempering=self.tempering, backend=backend)

    def positions(self, dim: int) -> Points:
        return self.nodes[:, :dim]

    def prior_variances(self, dim: int) -> Float[np.ndarray, " dim"]:
        places = self.positions(dim)
        if self.circular:
            offsets = short_way(places - np.angle(self.occupancy @ np.exp(1j * places)))
        else:
            offsets = places - self.occupancy @ places
        return self.occupancy @ offsets**2


Design = MapDesign | LinearDesign | GraphDesign


def places_of(designs: list[Design], dim: int, circular: bool, track: Track | None) -> Places:
    """Around the learned states if there are any, as a Gaussian reaches where no animal goes."""
    graphs: list[Design] = [design for design in designs if isinstance(design, GraphDesign)]
    positions = np.vstack([design.positions(dim) for design in graphs or designs])
    return Places.around(positions, circular, track)
