"""A state whose last coordinate is a mode, on which the others' distribution depends."""

import jax.numpy as jnp
import jax.random as jr
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snpf_dynamax.core.modes import modes_of
from snpf_dynamax.core.tfp import tfd
from snpf_dynamax.core.types import Key, Scalar, State
from snpf_dynamax.models.distributions.base import (
    LOC_SETS_THE_SHAPE,
    ParameterProperties,
    StateDistribution,
)


class ModeMixture(StateDistribution):
    """Mode ``k`` with probability ``probs[k]``, and then a draw of ``parts[k]``."""

    def __init__(
        self, loc: State, probs: Float[Array, " modes"], parts: tuple[tfd.Distribution, ...]
    ) -> None:
        super().__init__(loc, probs=probs, parts=parts)
        self.probs, self.parts = probs, parts

    @classmethod
    def _parameter_properties(
        cls, dtype: DTypeLike, num_classes: int | None = None
    ) -> ParameterProperties:
        return LOC_SETS_THE_SHAPE

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n dim"]:
        mode_key, part_key = jr.split(seed)
        modes = jr.choice(mode_key, len(self.parts), (int(n),), p=self.probs)
        draws = jnp.stack([part.sample(n, seed=part_key) for part in self.parts])
        return jnp.column_stack([draws[modes, jnp.arange(int(n))], modes]).astype(self.dtype)

    def _log_prob_of(self, value: State, loc: State) -> Scalar:
        by_mode = jnp.stack([part.log_prob(value[:-1]) for part in self.parts])
        mode = modes_of(value, len(self.parts))
        return jnp.log(self.probs[mode]) + by_mode[mode]
