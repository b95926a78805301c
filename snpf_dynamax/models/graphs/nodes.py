"""The points that a graph's states may take."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import ArrayLike

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.pytrees import Module
from snpf_dynamax.core.types import Particles
from snpf_dynamax.models.arguments import as_floats, check_positive, check_shape

MAX_NODES = 20_000  # finding every node's nearest takes the square of this


class Nodes(Module):
    """A finite set of states. Any other point stands for the nearest of them.

    Args:
        points: ``(nodes, dim)`` distinct states, at most 20,000.
        scales: What counts as one unit of distance along each coordinate.
        periodic: Whether the first coordinate is an angle in radians.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.Nodes([[0.0], [10.0], [20.0]])
        Nodes(count=3, dim=1, periodic=False)
    """

    def __init__(self, points: ArrayLike, scales: ArrayLike = 1.0, periodic: bool = False) -> None:
        rows = as_floats("points", points)
        if rows.ndim != 2 or not 0 < len(rows) <= MAX_NODES:
            raise ValueError(
                f"points has shape {rows.shape}; give (nodes, dim), with 1 to {MAX_NODES:,} nodes"
            )
        if len(np.unique(rows, axis=0)) < len(rows):
            raise ValueError("two points are equal; add a coordinate that tells them apart")
        check_shape("scales", scales, (), rows.shape[1:])
        check_positive("scales", scales)
        self.count, self.dim = rows.shape
        self.points, self.periodic = rows.T, periodic
        self.scales = as_floats("scales", scales) * np.ones(self.dim)

    def _shown(self) -> dict[str, object]:
        return {"count": self.count, "dim": self.dim, "periodic": self.periodic}

    def _nearest(self, states: Particles) -> Int[Array, " particles"]:
        """The node that each state stands for."""
        distances = jnp.asarray(0.0)
        for axis in range(self.dim):
            offsets = jnp.asarray(states[axis])[:, None] - self.points[axis]
            if self.periodic and axis == 0:
                offsets = short_way(offsets)
            distances += (offsets / self.scales[axis]) ** 2
        return distances.argmin(axis=1)
