"""The models that a decoder can fit, as arrays in standard units.

Saved decoders hold these fields by name; see ``storage``.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.decoder.frame import STANDARD, Frame
from snpf_dynamax.models.arenas.base import Arena
from snpf_dynamax.models.arenas.mask import Mask
from snpf_dynamax.models.arenas.shapes import Ring
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.dynamics.diffusions import BrownianMotion, LinearDynamics
from snpf_dynamax.models.dynamics.smooth_motion import IntegratedBrownianMotion
from snpf_dynamax.models.dynamics.wrappers import Jumping, Reflected
from snpf_dynamax.models.initial import GaussianInitial, UniformInitial
from snpf_dynamax.models.intensities.interpolation import Table
from snpf_dynamax.models.intensities.log_linear import LogLinear
from snpf_dynamax.models.intensities.rate_maps import RateMaps
from snpf_dynamax.ssm import PointProcessSSM


@dataclass(frozen=True)
class Walls:
    """The arguments of a ``Mask``."""

    cells: Bool[np.ndarray, "..."]
    low: Float[np.ndarray, " dim"]
    high: Float[np.ndarray, " dim"]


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
        arena: Arena = Ring()
        if (walls := self.walls) is not None:
            arena = Mask(walls.cells, frame.outward(walls.low), frame.outward(walls.high))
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


Design = MapDesign | LinearDesign
