"""Whole paths of the model: simulating them, and scoring counts along a known one."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, Int

from snpf_dynamax._types import Inputs, Key, State
from snpf_dynamax.inference.full_system import Bin, FullSystem
from snpf_dynamax.inference.protocol import Observation
from snpf_dynamax.inference.trials import Window

States = Float[Array, "bins dim"]
_MAX_EXPECTED_COUNT = 1e9  # keeps a count within 32 bits
_BINS_AT_ONCE = 4096


@partial(jax.jit, static_argnames="num_bins")
def simulate(
    system: FullSystem,
    key: Key,
    state: State,
    num_bins: int,
    inputs: Any = None,
    history: Any = None,
    first_index: int = 0,
) -> tuple[States, Int[Array, "bins neurons"]]:
    """States and counts from ``state``, which is that of bin 0 or of the bin before the first."""
    state_key, count_key = jr.split(key)
    inputs = None if inputs is None else inputs.astype(system.dtype)
    history = system.initial_history() if history is None else history
    blank: Any = None

    def move(state: State, step: tuple) -> tuple[State, State]:
        noise, inputs, index = step
        observation = Observation(blank, blank, blank, inputs, index)
        state = system.move(state[:, None], noise, observation)[:, 0]
        return state, state

    def expected_counts(state: State, inputs: Inputs) -> Array:
        return jnp.exp(system.log_rates(state[:, None], inputs)[:, 0]) * system.dt

    def draw(key: Key, expected: Array) -> Array:
        return jr.poisson(key, jnp.minimum(expected, _MAX_EXPECTED_COUNT), dtype=jnp.int32)

    def fire(history: Any, step: tuple) -> tuple[Any, Array]:
        counts = draw(step[0], step[1] * system.history_gain(history))
        zero = jnp.zeros((), system.dtype)
        fired = Bin(counts.astype(system.dtype), zero, zero, None, blank)
        return system.observe(history, fired)[1], counts

    noise = jr.normal(state_key, (num_bins, system.noise_dim, 1), system.dtype)
    states = lax.scan(move, state, (noise, inputs, first_index + jnp.arange(num_bins)))[1]
    steps = jr.split(count_key, num_bins), jax.vmap(expected_counts)(states, inputs)
    if history is None:
        return states, lax.map(lambda step: draw(*step), steps, batch_size=64)
    return states, lax.scan(fire, history, steps)[1]


def observe_all(system: FullSystem, window: Window) -> Observation:
    """Every bin of a trial as backends see it, with a leading axis of bins."""
    bins, history = window.to_bins(system), system.initial_history()
    if history is None:
        return jax.vmap(lambda bin: system.observe(None, bin)[0])(bins)
    return lax.scan(lambda history, bin: system.observe(history, bin)[::-1], history, bins)[1]


def emission_log_prob(system: FullSystem, states: Array, window: Window) -> Float[Array, " bins"]:
    """Each bin's log probability at ``(bins, dim)`` states, or its mean over further draws."""

    def score(step: tuple[Array, Observation]) -> Array:
        points, observation = step
        points = points.reshape(system.state_dim, -1)
        return system.log_likelihood(points, observation).mean() + observation.log_constant

    steps = states, observe_all(system, window)
    return lax.map(jax.checkpoint(score), steps, batch_size=_BINS_AT_ONCE)
