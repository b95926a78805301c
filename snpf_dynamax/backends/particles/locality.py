"""Localisation: blocks of coordinates, each updated from the neurons that bear on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snpf_dynamax.core.system import Localizable
from snpf_dynamax.core.types import Particles


class Blocks(NamedTuple):
    """A partition of the coordinates into blocks of one size."""

    members: Int[np.ndarray, "blocks block_dim"]
    bearing: Float[Array, "blocks neurons"]
    """The power of each neuron's likelihood in each block."""

    def split(self, states: Particles) -> Float[Array, "blocks block_dim particles"]:
        if (self.members.ravel() == np.arange(self.members.size)).all():
            return states.reshape(*self.members.shape, -1)
        return states[self.members]

    def join(self, blocks: Float[Array, "blocks block_dim ..."]) -> Float[Array, "dim ..."]:
        flat = blocks.reshape(self.members.size, *blocks.shape[2:])
        order = np.argsort(self.members.ravel())
        return flat if (order == np.arange(len(order))).all() else flat[order]

    def block_diagonal(self, matrices: Float[Array, "blocks block_dim block_dim"]) -> Array:
        whole = jnp.zeros((self.members.size,) * 2, matrices.dtype)
        return whole.at[self.members[:, :, None], self.members[:, None, :]].set(matrices)

    def related(self) -> Float[Array, "dim dim"]:
        """One where two coordinates share a block."""
        count, size = self.members.shape
        return self.block_diagonal(jnp.ones((count, size, size), self.bearing.dtype))


def checked_localize(localize: ArrayLike) -> bool | Float[np.ndarray, "dim neurons"]:
    """``localize`` as a bool or a float array."""
    if isinstance(localize, bool | np.bool_):
        return bool(localize)
    bearing = np.asarray(localize, float)
    if bearing.ndim != 2 or not ((bearing >= 0) & (bearing <= 1)).all():
        raise ValueError(
            f"localize has shape {bearing.shape}; give True, False, or a (state_dim, neurons) "
            "array of values from 0 to 1"
        )
    return bearing


def find_blocks(system: Localizable, localize: ArrayLike) -> Blocks | None:
    """The blocks that ``localize`` asks for, or ``None`` if every neuron bears on everything."""
    if localize is False:
        return None
    members, bearing = system.locality()
    if localize is not True:
        bearing = jnp.asarray(localize, system.dtype)
        if bearing.shape != (system.state_dim, system.num_neurons):
            raise ValueError(
                f"localize has shape {bearing.shape}; give it shape (state_dim, neurons) = "
                f"{(system.state_dim, system.num_neurons)}"
            )
    if bearing is None:
        return None
    if system.periodic:
        raise ValueError("localize does not handle a state with an angle; pass localize=False")
    return Blocks(members, bearing[members].max(axis=1))
