"""The next state's distribution for a whole batch of states, with any dynamics."""

from collections.abc import Callable
from math import prod

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snpf_dynamax.core.tfp import tfd, tfp_util
from snpf_dynamax.core.types import Inputs, Key, Params, Scalar, State
from snpf_dynamax.models.distributions.base import (
    LOC_SETS_THE_SHAPE,
    ParameterProperties,
    StateDistribution,
)
from snpf_dynamax.models.dynamics.base import Dynamics


class Transitions(StateDistribution):
    """``dynamics.transition`` from each state in ``loc``. ``inputs`` have the same batch shape."""

    def __init__(
        self,
        loc: Float[Array, "... dim"],
        inputs: Float[Array, "... input_dim"] | None,
        dynamics: Dynamics,
        params: Params,
        dt: Scalar,
    ) -> None:
        super().__init__(loc, inputs=inputs, dynamics=dynamics, params=params, dt=dt)
        self.inputs, self.dynamics, self.params, self.dt = inputs, dynamics, params, dt

    @classmethod
    def _parameter_properties(
        cls, dtype: DTypeLike, num_classes: int | None = None
    ) -> ParameterProperties:
        return LOC_SETS_THE_SHAPE | {"inputs": tfp_util.ParameterProperties(event_ndims=1)}

    def _for_each(
        self,
        ask: Callable[[tfd.Distribution, Array | None], Array],
        batch: tuple[int, ...],
        questions: Array | None = None,
    ) -> Array:
        """``ask(transition, question)`` for each state, with one question in each row."""

        def in_rows(vectors: Array) -> Array:
            size = vectors.shape[-1]
            return jnp.broadcast_to(vectors, (*batch, size)).reshape(prod(batch), size)

        def answer(state: State, inputs: Inputs, question: Array | None) -> Array:
            return ask(self.dynamics.transition(self.params, state, inputs, self.dt), question)

        states, inputs = jax.tree.map(in_rows, (self.loc, self.inputs))
        answers = jax.vmap(answer)(states, inputs, questions)
        return answers.reshape(*batch, *answers.shape[1:])

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n ... dim"]:
        batch = self.loc.shape[:-1]
        keys = jr.split(seed, prod(batch))
        draws = self._for_each(lambda step, key: step.sample(n, seed=key), batch, keys)
        return jnp.moveaxis(draws, -2, 0)

    def _log_prob(self, value: Float[Array, "... dim"]) -> Float[Array, "..."]:
        shape = jnp.broadcast_shapes(value.shape, self.loc.shape)
        values = jnp.broadcast_to(value, shape).reshape(-1, shape[-1])
        return self._for_each(lambda step, value: step.log_prob(value), shape[:-1], values)

    def _mean(self) -> Float[Array, "... dim"]:
        return self._for_each(lambda step, _: step.mean(), self.loc.shape[:-1])

    def _variance(self) -> Float[Array, "... dim"]:
        return self._for_each(lambda step, _: step.variance(), self.loc.shape[:-1])

    def _covariance(self) -> Float[Array, "... dim dim"]:
        return self._for_each(lambda step, _: step.covariance(), self.loc.shape[:-1])
