"""Arenas with a simple shape: a box, a disc and a ring."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from snpf_dynamax.core.linalg import add_up
from snpf_dynamax.core.types import Key, Particles, Scalar, State
from snpf_dynamax.models.arenas.base import Arena, cancel_normal
from snpf_dynamax.models.arguments import as_floats, check_positive, check_shape


class Box(Arena):
    """A box with sides along the axes, in any dimension.

    Args:
        low: The lower corner.
        high: The upper corner.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.Box([0, 0], [100, 50])
        Box(low=[0, 0], high=[100, 50])
    """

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
    """A round arena in two dimensions.

    Args:
        center: Its middle.
        radius: The distance from there to the wall.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.Disc(center=(50, 50), radius=50)
        Disc(center=[50, 50], radius=50)
    """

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
        squared = add_up(offsets**2)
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
    """An angle in radians, such as a heading. It wraps into [0, 2π) and meets no wall.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> round(sd.Ring().confine(np.array([[7.0]]), has_velocity=False).item(), 2)
        0.72
    """

    dim = 1
    periodic = True

    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        return jnp.isfinite(points[0])

    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        turns = jnp.floor(points / (2 * jnp.pi))
        return jnp.maximum(points - 2 * jnp.pi * turns, 0), velocities

    def sample(self, key: Key, num_points: int) -> Particles:
        return jr.uniform(key, (1, num_points), maxval=2 * jnp.pi)

    def bounds(self) -> tuple[State, State]:
        return jnp.zeros(1), jnp.full(1, 2 * jnp.pi)

    def volume(self) -> Scalar:
        return jnp.asarray(2 * jnp.pi)
