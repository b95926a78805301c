"""Optimisers: a user's own, and the defaults of the offline fits."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool

from snpf_dynamax.core.pytrees import strongly_typed
from snpf_dynamax.core.types import Index, Scalar
from snpf_dynamax.learning.scales import Scales
from snpf_dynamax.learning.space import Values

Optimizer: TypeAlias = optax.GradientTransformation | optax.Schedule | float

_MAX_SCORE = 100.0  # one spike far from every particle would otherwise throw a field away
# Tens of full-batch steps have little noise, so Adam can take long ones and forget quickly.
_FIRST_RATE, _LAST_SHARE = 0.06, 0.02
_MOMENTUM, _SCALE_MEMORY = 0.7, 0.95
# A particle filter's gradient is now and then thirty times its usual size, in either direction.
_MOST_GROWTH, _SIZE_MEMORY = 3.0, 0.7
_MAX_STALLS = 2  # one step without gain can be rounding


def scaled_update(
    solver: optax.GradientTransformation,
    scales: Scales | None,
    gradient: Values,
    state: optax.OptState,
    values: Values,
) -> tuple[Values, optax.OptState]:
    """The next values. A user's own optimiser has no ``scales``, and sees them as they are."""
    if scales is None:
        change, state = solver.update(gradient, state, values)
        return optax.apply_updates(values, change), state
    moves, state = solver.update(scales.slope(gradient), state)
    return scales.moved(values, moves), state


def as_optimizer(optimizer: Optimizer) -> optax.GradientTransformation:
    """An optax optimiser as it is; a rate or a schedule as plain ascent with a bounded step."""
    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    is_rate = isinstance(optimizer, int | float) and optimizer >= 0
    if not (is_rate or callable(optimizer)):
        raise ValueError(
            f"optimizer is {optimizer!r}; give an optax optimiser, a schedule or a learning rate"
        )
    return optax.chain(optax.clip(_MAX_SCORE), optax.sgd(optimizer))


def _clip_outliers() -> optax.GradientTransformation:
    """Shorten a gradient that is far longer than the latest ones, whose size is the state."""

    def clip(
        gradient: Values, usual: Scalar, values: Values | None = None
    ) -> tuple[Values, Scalar]:
        size = optax.tree_utils.tree_norm(gradient).astype(usual.dtype)
        usual = jnp.where(usual > 0, usual, size)
        share = jnp.where(size > _MOST_GROWTH * usual, _MOST_GROWTH * usual / size, 1)
        usual = _SIZE_MEMORY * usual + (1 - _SIZE_MEMORY) * share * size
        return optax.tree_utils.tree_scale(share, gradient), usual

    return optax.GradientTransformation(lambda values: jnp.zeros((), jnp.float32), clip)


@lru_cache
def decaying_adam(num_steps: int) -> optax.GradientTransformation:
    """Adam with steps large enough to arrive in tens of updates, and then to settle."""
    rates = optax.cosine_decay_schedule(_FIRST_RATE, num_steps, alpha=_LAST_SHARE)
    return optax.chain(_clip_outliers(), optax.adam(rates, b1=_MOMENTUM, b2=_SCALE_MEMORY))


class Search(NamedTuple):
    """The state of an L-BFGS search, which can be continued."""

    values: Values
    solver_state: optax.OptState
    stalls: Index

    @property
    def finished(self) -> Bool[Array, ""]:
        return self.stalls >= _MAX_STALLS

    @property
    def loss(self) -> Scalar:
        return optax.tree_utils.tree_get(self.solver_state, "value")

    @property
    def steps(self) -> Index:
        return optax.tree_utils.tree_get(self.solver_state, "count")


def start_search(like: Values) -> Search:
    """From zero."""
    values = jax.tree.map(jnp.zeros_like, like)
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
        no_worse = gain >= 0
        moved = optax.apply_updates(values, change)
        values = jax.tree.map(lambda new, old: jnp.where(no_worse, new, old), moved, values)
        stalls = jnp.where(no_worse, stalls + 1, _MAX_STALLS)
        gained = gain > jnp.finfo(value.dtype).eps * jnp.abs(value)
        return Search(values, state, jnp.where(gained, 0, stalls))

    return lax.while_loop(lambda at: (at.steps < max_steps) & ~at.finished, step, search)
