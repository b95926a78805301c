"""Anywhere in an arena, with Gaussian velocities."""

import jax.numpy as jnp
import jax.random as jr
from jax.scipy.stats import norm
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snpf_dynamax.core.types import Key, Scalar, State
from snpf_dynamax.models.arenas.base import Arena
from snpf_dynamax.models.distributions.base import (
    LOC_SETS_THE_SHAPE,
    ParameterProperties,
    StateDistribution,
)


class UniformNormal(StateDistribution):
    """Uniform over ``arena`` in the leading coordinates; N(``loc``, ``scale``²) in the others.

    ``loc`` and ``scale`` have the whole state's length. Their leading entries are not used.
    """

    def __init__(self, loc: State, scale: State, arena: Arena) -> None:
        super().__init__(loc, scale=scale, arena=arena)
        self.scale, self.arena = scale, arena

    @classmethod
    def _parameter_properties(
        cls, dtype: DTypeLike, num_classes: int | None = None
    ) -> ParameterProperties:
        return LOC_SETS_THE_SHAPE

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n dim"]:
        position_key, rest_key = jr.split(seed)
        states = self.loc + self.scale * jr.normal(rest_key, (int(n), len(self.loc)), self.dtype)
        positions = self.arena.sample(position_key, int(n)).astype(self.dtype)
        return states.at[:, : self.arena.dim].set(positions.T)

    def _log_prob_of(self, value: State, loc: State) -> Scalar:
        dim = self.arena.dim
        rest = norm.logpdf(value[dim:], loc[dim:], self.scale[dim:]).sum()
        inside = self.arena.contains(value[:dim, None])[0]
        return jnp.where(inside, rest - jnp.log(self.arena.volume()), -jnp.inf).astype(self.dtype)
