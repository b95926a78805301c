"""A step that is now and then replaced by a jump."""

import jax.numpy as jnp
import jax.random as jr
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snpf_dynamax.core.tfp import tfd
from snpf_dynamax.core.types import Key, Particles, Scalar, State
from snpf_dynamax.models.distributions.base import (
    LOC_SETS_THE_SHAPE,
    ParameterProperties,
    StateDistribution,
)
from snpf_dynamax.models.distributions.densities import NoDensityError


class JumpMixture(StateDistribution):
    """With probability ``chance`` one of the ``destinations``, and otherwise a draw of ``step``."""

    def __init__(
        self, loc: State, step: tfd.Distribution, chance: Scalar, destinations: Particles
    ) -> None:
        super().__init__(loc, step=step, chance=chance, destinations=destinations)
        self.step, self.chance, self.destinations = step, chance, destinations

    @classmethod
    def _parameter_properties(
        cls, dtype: DTypeLike, num_classes: int | None = None
    ) -> ParameterProperties:
        return LOC_SETS_THE_SHAPE

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n dim"]:
        step_key, jump_key, target_key = jr.split(seed, 3)
        targets = jr.choice(target_key, self.destinations.T, (int(n),))
        jumps = jr.bernoulli(jump_key, self.chance, (int(n), 1))
        return jnp.where(jumps, targets, self.step.sample(n, seed=step_key)).astype(self.dtype)

    def _log_prob_of(self, value: State, loc: State) -> Scalar:
        raise NoDensityError("jumps put point masses beside the density of the step")
