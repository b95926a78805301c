"""What every arena can do."""

from abc import ABC, abstractmethod

import jax.numpy as jnp
from jaxtyping import Array, Bool

from snpf_dynamax.core.linalg import add_up
from snpf_dynamax.core.pytrees import Module
from snpf_dynamax.core.types import Key, Particles, Scalar, State


class Arena(Module, ABC):
    """A region of ``dim`` coordinates. Points are columns: ``(dim, particles)``.

    For a shape of your own, set ``dim`` and define every method but ``confine``.

    Attributes:
        dim: The number of coordinates.
        periodic: Whether the first coordinate is an angle in radians.

    Example:
        >>> import snpf_dynamax as sd
        >>> isinstance(sd.Disc(), sd.Arena), sd.Disc().dim
        (True, 2)
    """

    dim: int
    periodic: bool = False

    @abstractmethod
    def contains(self, points: Particles) -> Bool[Array, " particles"]:
        """Test where points are.

        Args:
            points: ``(dim, particles)``.

        Returns:
            Whether each is inside or on the wall.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> sd.Box([0], [1]).contains(np.array([[0.5, 2.0]])).tolist()
            [True, False]
        """

    @abstractmethod
    def project(
        self, points: Particles, velocities: Particles, previous: Particles | None = None
    ) -> tuple[Particles, Particles]:
        """Bring stray points back to the wall, and cancel their velocity normal to it.

        Args:
            points: ``(dim, particles)``.
            velocities: Likewise.
            previous: Where the points came from. None may pass through a wall on its way.

        Returns:
            The points and their velocities.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> points, velocities = sd.Box([0], [1]).project(np.array([[2.0]]), np.ones((1, 1)))
            >>> points.item(), velocities.item()
            (1.0, 0.0)
        """

    @abstractmethod
    def sample(self, key: Key, num_points: int) -> Particles:
        """Draw points uniformly.

        Args:
            key: A JAX key.
            num_points: How many.

        Returns:
            ``(dim, num_points)`` points.

        Example:
            >>> import jax.random as jr, snpf_dynamax as sd
            >>> sd.Disc().sample(jr.key(0), 5).shape
            (2, 5)
        """

    @abstractmethod
    def bounds(self) -> tuple[State, State]:
        """The bounding box.

        Returns:
            Its lower and upper corners.

        Example:
            >>> import snpf_dynamax as sd
            >>> [corner.tolist() for corner in sd.Disc().bounds()]
            [[-1.0, -1.0], [1.0, 1.0]]
        """

    @abstractmethod
    def volume(self) -> Scalar:
        """The arena's size.

        Returns:
            Its length, area or volume.

        Example:
            >>> import snpf_dynamax as sd
            >>> float(sd.Box([0, 0], [2, 3]).volume())
            6.0
        """

    def confine(
        self, states: Particles, has_velocity: bool, previous: Particles | None = None
    ) -> Particles:
        """Project whole states.

        Args:
            states: Positions first, then their velocities if any, then anything else.
            has_velocity: Whether there are velocities.
            previous: The states that these came from.

        Returns:
            The states, with their positions inside the arena.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> sd.Box([0], [1]).confine(np.array([[2.0], [5.0]]), has_velocity=True).tolist()
            [[1.0], [0.0]]
        """
        dim = self.dim
        positions = states[:dim]
        before = None if previous is None else previous[:dim]
        if has_velocity:
            positions, velocities = self.project(positions, states[dim : 2 * dim], before)
            parts = [positions, velocities, states[2 * dim :]]
        else:
            positions, _ = self.project(positions, jnp.zeros_like(positions), before)
            parts = [positions, states[dim:]]
        return jnp.concatenate(parts).astype(states.dtype)


def cancel_normal(
    velocities: Particles, normals: Particles, hit: Bool[Array, " particles"]
) -> Particles:
    """Remove the component along the unit ``normals`` where a wall was hit."""
    return velocities - normals * jnp.where(hit, add_up(normals * velocities), 0)
