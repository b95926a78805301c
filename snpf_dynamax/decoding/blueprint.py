"""A fitted decoder as plain arrays, and the model that they describe."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.inference.adf import ADF
from snpf_dynamax.inference.bpf import BPF
from snpf_dynamax.inference.calibrated import CalibratedNPF
from snpf_dynamax.inference.grid import GridFilter
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.snpf import EKSPF
from snpf_dynamax.models.arenas import Arena, Ring
from snpf_dynamax.models.dynamics import Dynamics
from snpf_dynamax.models.initial import GaussianInitial, Initial, UniformInitial
from snpf_dynamax.models.intensities import Intensity, LogLinear
from snpf_dynamax.models.mazes import Mask
from snpf_dynamax.models.processes import BrownianMotion, IntegratedBrownianMotion, LinearDynamics
from snpf_dynamax.models.rate_maps import RateMaps
from snpf_dynamax.models.ssm import PointProcessSSM
from snpf_dynamax.models.tables import Table
from snpf_dynamax.models.wrappers import Jumping, Reflected

Blueprint = dict[str, NDArray]
"""Arrays in standard units. They are what a saved decoder holds, so their names are a format."""


class Frame(NamedTuple):
    """Behaviour is ``offset + scale * position``, for a position in standard units."""

    offset: NDArray
    scale: float

    def origin(self, state_dim: int) -> NDArray:
        """The offset of a whole state. Velocities are only scaled."""
        return np.pad(self.offset, (0, max(state_dim - len(self.offset), 0)))[:state_dim]

    def outward(self, states: NDArray) -> NDArray:
        """States in the behaviour's units."""
        return self.origin(np.shape(states)[-1]) + self.scale * np.asarray(states, float)


STANDARD = Frame(np.zeros(0), 1.0)


def build_model(
    plan: Blueprint, dt: float, backend: Backend, frame: Frame = STANDARD
) -> PointProcessSSM:
    """The model of a blueprint, in the units of ``frame``."""
    dynamics, intensity, initial = (_map_parts if "rates" in plan else _linear_parts)(plan, frame)
    options: Any = {"tempering": plan["tempering"], "backend": backend}
    return PointProcessSSM(dynamics, intensity, dt, initial, **options)


def _map_parts(plan: Blueprint, frame: Frame) -> tuple[Dynamics, Intensity, Initial]:
    circular, sigma = "cells" not in plan, frame.scale * plan["sigma"]
    corners = frame.outward(plan["map_low"]), frame.outward(plan["map_high"])
    arena: Arena = Ring()
    if not circular:
        arena = Mask(
            plan["cells"], frame.outward(plan["arena_low"]), frame.outward(plan["arena_high"])
        )
    motion: Dynamics = BrownianMotion(sigma)
    start = UniformInitial()
    if "friction" in plan:
        potential = None
        if "potential" in plan:
            low, high = (corner[: arena.dim] for corner in corners)
            potential = Table(frame.scale**2 * plan["potential"], low, high, periodic=circular)
        motion = IntegratedBrownianMotion(plan["friction"], sigma, potential=potential)
        start = UniformInitial(np.zeros(arena.dim), frame.scale * plan["speed"])
    motion = Reflected(motion, arena)
    if plan["jump_rate"] > 0:
        targets = frame.outward(plan["destinations"][:, : motion.state_dim])
        motion = Jumping(motion, float(plan["jump_rate"]), targets)
    maps = RateMaps(plan["rates"], *corners, periodic=circular)
    return motion, maps, start


def _linear_parts(plan: Blueprint, frame: Frame) -> tuple[Dynamics, Intensity, Initial]:
    origin, weights = frame.origin(len(plan["drift"])), plan["weights"] / frame.scale
    bias = frame.scale * plan["drift_bias"] - plan["drift"] @ origin
    return (
        LinearDynamics(plan["drift"], frame.scale * plan["sigma"], bias),
        LogLinear(weights, plan["biases"] - weights @ origin),
        GaussianInitial(frame.outward(plan["mean"]), frame.scale**2 * plan["covariance"]),
    )


def make_backend(name: str, num_particles: int = 1000, grid_points: int | None = None) -> Backend:
    """A backend from its name on the command line."""
    if name in ("adf", "grid"):
        return ADF() if name == "adf" else GridFilter(grid_points)
    return {"calibrated": CalibratedNPF, "ekspf": EKSPF, "bpf": BPF}[name](num_particles)
