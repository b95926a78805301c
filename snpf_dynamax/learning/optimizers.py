"""Optimisers: a user's own, and the defaults of the offline fits."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from snpf_dynamax._module import strongly_typed
from snpf_dynamax._types import Scalar
from snpf_dynamax.learning.space import Values

_MAX_SCORE = 100.0


def as_optimizer(optimizer: Any) -> optax.GradientTransformation:
    """An optax optimiser as it is; a rate or a schedule as plain ascent with a bounded step."""
    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    if not callable(optimizer) and not (isinstance(optimizer, int | float) and optimizer >= 0):
        raise ValueError(
            f"optimizer is {optimizer!r}; give an optax optimiser, a schedule or a learning rate"
        )
    return optax.chain(optax.clip(_MAX_SCORE), optax.sgd(optimizer))


@lru_cache
def decaying_adam(num_steps: int) -> optax.GradientTransformation:
    """Adam with steps large enough to arrive in tens of updates, and then to settle."""
    return optax.adam(optax.cosine_decay_schedule(0.06, num_steps, alpha=0.02), b1=0.7, b2=0.95)


class Search(NamedTuple):
    """The state of an L-BFGS search, which can be continued."""

    values: Values
    solver_state: Any
    stalls: Any

    @property
    def finished(self) -> Any:
        return self.stalls >= 2

    @property
    def loss(self) -> Any:
        return optax.tree_utils.tree_get(self.solver_state, "value")

    @property
    def steps(self) -> Any:
        return optax.tree_utils.tree_get(self.solver_state, "count")


def start_search(values: Values) -> Search:
    start = Search(values, optax.lbfgs().init(values), jnp.zeros((), jnp.int32))
    return jax.tree.map(strongly_typed, start)


def minimize(loss: Callable[[Values], Scalar], search: Search, max_steps: int) -> Search:
    """Continue until the loss stops falling, or ``max_steps`` have been taken in all."""
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(search: Search) -> Search:
        values, state, stalls = search
        value, gradient = value_and_grad(values, state=state)
        change, state = optax.lbfgs().update(
            gradient, state, values, value=value, grad=gradient, value_fn=loss
        )
        gain = value - optax.tree_utils.tree_get(state, "value")
        tolerance = jnp.finfo(value.dtype).eps * jnp.abs(value)
        moved = optax.apply_updates(values, change)
        values = jax.tree.map(lambda new, old: jnp.where(gain >= 0, new, old), moved, values)
        return Search(values, state, jnp.where(gain > tolerance, 0, stalls + 2 - (gain >= 0)))

    return lax.while_loop(lambda at: (at.steps < max_steps) & ~at.finished, step, search)
