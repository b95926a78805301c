"""Multilinear interpolation on a regular grid."""

from math import prod

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from snpf_dynamax.core.pytrees import Module
from snpf_dynamax.core.types import Particles, PerParticle, State


def interpolate(
    values: Float[Array, "... cells"],
    shape: tuple[int, ...],
    low: State,
    high: State,
    periodic: bool,
    states: Particles,
    offset: Array | int = 0,
) -> Float[Array, "... particles"]:
    """Values at ``states``, from flattened nodes that run from ``low`` to ``high``.

    Outside, the edge's value holds. If ``periodic``, the first axis wraps: ``high`` is ``low``
    again, and has no node of its own. ``offset`` is where the grid begins in ``values``.
    """
    first: Array | int = 0
    shares, steps = [], []
    for axis, size in enumerate(shape):
        wraps, stride = periodic and axis == 0, prod(shape[axis + 1 :])
        cells = size if wraps else size - 1
        position = (states[axis] - low[axis]) * (cells / (high[axis] - low[axis]))
        if wraps:
            position -= size * jnp.floor(position / size)
        position = jnp.clip(position, 0, cells)
        below = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
        first += below * stride
        shares.append(position - below)
        to_next = jnp.where(below == size - 1, 1 - size, 1) if wraps else 1
        steps.append(to_next * stride)

    def blend(axis: int, index: Array | int) -> Array:
        if axis == len(shape):
            return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        near, far = blend(axis + 1, index), blend(axis + 1, index + steps[axis])
        return near + shares[axis] * (far - near)

    return blend(0, first + offset)


class Table(Module):
    """A function, such as a summed rate, on a grid over the leading coordinates of the state.

    Args:
        values: One axis for each coordinate.
        low: The first node.
        high: The last node.
        accurate: Whether the grid resolves the rates. If not, backends take the plain path.
        periodic: Whether the first axis wraps.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> table = sd.Table(np.array([0.0, 10.0]), low=np.zeros(1), high=np.ones(1))
        >>> table(np.array([[0.25, 2.0]])).tolist()
        [2.5, 10.0]
    """

    def __init__(
        self,
        values: Array | np.ndarray,
        low: State | np.ndarray,
        high: State | np.ndarray,
        accurate: Bool[Array, ""] | None = None,
        periodic: bool = False,
    ) -> None:
        self.values, self.shape = values.ravel(), values.shape
        self.low, self.high, self.accurate, self.periodic = low, high, accurate, periodic

    def __call__(self, states: Particles) -> PerParticle:
        values, low, high = map(jnp.asarray, (self.values, self.low, self.high))
        return interpolate(values, self.shape, low, high, self.periodic, states)
