"""Arenas: where the leading coordinates of the state may be."""

from abc import ABC, abstractmethod

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from snpf_dynamax._module import Module
from snpf_dynamax._types import Key, Particles, Scalar, State
from snpf_dynamax.models.component import as_floats, check_positive, check_shape


class Arena(Module, ABC):
    """A region of ``dim`` coordinates. Points are columns: ``(dim, particles)``."""

    dim: int
    periodic: bool = False

    @abstractmethod
    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        """Whether each point is inside or on the wall."""

    @abstractmethod
    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        """Bring stray points back to the wall, and cancel their velocity normal to it.

        Given the ``previous`` points, no point may pass through a wall on its way from there.
        """

    @abstractmethod
    def sample(self, key: Key, num_points: int) -> Particles:
        """Points drawn uniformly."""

    @abstractmethod
    def bounds(self) -> tuple[State, State]:
        """The lower and upper corners of the bounding box."""

    @abstractmethod
    def volume(self) -> Scalar:
        """The length, area or volume."""

    def confine(
        self, states: Particles, has_velocity: bool, previous: Particles | None = None
    ) -> Particles:
        """Project whole states: positions first, then velocities if any, then the rest."""
        dim = self.dim
        positions = states[:dim]
        velocities = states[dim : 2 * dim] if has_velocity else jnp.zeros_like(positions)
        before = None if previous is None else previous[:dim]
        positions, velocities = self.project(positions, velocities, before)
        parts = [positions, velocities] if has_velocity else [positions]
        return jnp.concatenate([*parts, states[dim * len(parts) :]]).astype(states.dtype)


def cancel_normal(
    velocities: Particles, normals: Particles, hit: Bool[Array, " particles"]
) -> Particles:
    """Remove the component along the unit ``normals`` where a wall was hit."""
    # Adding rows by hand fuses with its neighbours, where a reduction over a short axis does not.
    return velocities - normals * jnp.where(hit, sum(normals * velocities), 0)


class Box(Arena):
    """The box from corner ``low`` to corner ``high``, in any dimension."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = np.atleast_1d(as_floats("low", low))
        self.high = np.atleast_1d(as_floats("high", high))
        self.dim = len(self.low)
        check_shape("high", self.high, (self.dim,))
        check_positive("high - low", self.high - self.low)

    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        return jnp.all((points >= self.low[:, None]) & (points <= self.high[:, None]), axis=0)

    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        projected = jnp.clip(points, self.low[:, None], self.high[:, None])
        return projected, jnp.where(projected == points, velocities, 0)

    def sample(self, key: Key, num_points: int) -> Particles:
        shares = jr.uniform(key, (self.dim, num_points))
        return self.low[:, None] + shares * (self.high - self.low)[:, None]

    def bounds(self) -> tuple[State, State]:
        return jnp.asarray(self.low), jnp.asarray(self.high)

    def volume(self) -> Scalar:
        return jnp.prod(self.high - self.low)


class Disc(Arena):
    """The disc of ``radius`` around ``center``, in two dimensions."""

    dim = 2

    def __init__(self, center: ArrayLike = (0.0, 0.0), radius: float = 1.0) -> None:
        self.center = as_floats("center", center)
        self.radius = as_floats("radius", radius)
        check_shape("center", self.center, (2,))
        check_shape("radius", self.radius, ())
        check_positive("radius", radius)

    def wall_thickness(self, dtype: jnp.dtype) -> Scalar:
        """The rounding error of a point on the wall."""
        return 2 * jnp.finfo(dtype).eps * (self.radius + jnp.abs(self.center).max())

    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        distance = jnp.linalg.norm(points - self.center[:, None], axis=0)
        return distance <= self.radius + self.wall_thickness(points.dtype)

    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        offsets = points - self.center[:, None]
        squared = sum(offsets**2)
        hit = squared > self.radius**2
        normals = offsets / jnp.sqrt(jnp.where(hit, squared, 1))
        wall = self.center[:, None] + normals * (self.radius - self.wall_thickness(points.dtype))
        return jnp.where(hit, wall, points), cancel_normal(velocities, normals, hit)

    def sample(self, key: Key, num_points: int) -> Particles:
        area, turn = jr.uniform(key, (2, num_points))
        direction = jnp.stack([jnp.cos(2 * jnp.pi * turn), jnp.sin(2 * jnp.pi * turn)])
        return self.center[:, None] + self.radius * jnp.sqrt(area) * direction

    def bounds(self) -> tuple[State, State]:
        return jnp.asarray(self.center - self.radius), jnp.asarray(self.center + self.radius)

    def volume(self) -> Scalar:
        return jnp.asarray(jnp.pi * self.radius**2)


class Ring(Arena):
    """An angle in radians, such as a heading. It wraps into [0, 2π) and meets no wall."""

    dim = 1
    periodic = True

    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        return jnp.isfinite(points[0])

    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        return jnp.maximum(points - 2 * jnp.pi * jnp.floor(points / (2 * jnp.pi)), 0), velocities

    def sample(self, key: Key, num_points: int) -> Particles:
        return jr.uniform(key, (1, num_points), maxval=2 * jnp.pi)

    def bounds(self) -> tuple[State, State]:
        return jnp.zeros(1), jnp.full(1, 2 * jnp.pi)

    def volume(self) -> Scalar:
        return jnp.asarray(2 * jnp.pi)


def wrap_leading(differences: Float[Array, "dim ..."]) -> Float[Array, "dim ..."]:
    """Differences of states, with the first coordinate taken the short way round the ring."""
    angle = differences[:1]
    return jnp.concatenate([angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi)), differences[1:]])
