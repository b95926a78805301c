"""The distributions of the next state and of the counts, given one state or a batch of them."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from snpf_dynamax.core.tfp import tfd
from snpf_dynamax.core.types import History, Inputs, Params, PerNeuron, State
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.distributions.marked_poisson import MarkedPoisson
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.dynamics.transitions import Transitions


def _as_states(state: ArrayLike, shortest: int, longest: int) -> Float[Array, "... dim"]:
    states = jnp.asarray(state) * 1.0
    if states.ndim == 0 or not shortest <= states.shape[-1] <= longest:
        raise ValueError(
            f"state has shape {states.shape}; give it shape ({longest},), or (..., {longest}) "
            "for a batch"
        )
    return states


def next_state(
    dynamics: Dynamics, params: Params, dt: float, state: ArrayLike, inputs: Inputs
) -> tfd.Distribution:
    """Where each state goes in one step."""
    states = _as_states(state, dynamics.state_dim, dynamics.state_dim)
    width = jnp.asarray(dt, states.dtype)
    if states.ndim == 1 and (inputs is None or jnp.ndim(inputs) <= 1):
        return dynamics.transition(params, states, inputs, width)
    if inputs is not None:
        inputs = jnp.asarray(inputs, states.dtype)
        batch = jnp.broadcast_shapes(states.shape[:-1], inputs.shape[:-1])
        states = jnp.broadcast_to(states, (*batch, dynamics.state_dim))
    return Transitions(states, inputs, dynamics.without_values(), params, width)


def bin_counts(
    system: BoundModel, state: ArrayLike, inputs: Inputs, history: History
) -> tfd.Distribution:
    """One bin's counts at each state."""
    states = _as_states(state, system.rate_dim, system.state_dim)

    def log_rate(state: State, inputs: Inputs = None) -> PerNeuron:
        return system.log_rates(state[:, None], inputs)[:, 0]

    if inputs is None:
        log_rates = jnp.vectorize(log_rate, signature="(dim)->(neurons)")(states)
    else:
        of_each = jnp.vectorize(log_rate, signature="(dim),(inputs)->(neurons)")
        log_rates = of_each(states, jnp.atleast_1d(jnp.asarray(inputs)))
    if history is not None:
        log_rates += jnp.log(_history_gains(system, history))
    log_means = log_rates + jnp.log(system.dt)
    if system.mark_shape:
        return MarkedPoisson(log_means, system.marked, system.params.emissions)
    return tfd.Independent(tfd.Poisson(log_rate=log_means), 1)


def _history_gains(system: BoundModel, history: Array) -> Float[Array, "... neurons"]:
    """The gain of one history, or of each in a batch."""
    one = system.initial_history()
    if not isinstance(one, jnp.ndarray) or jnp.ndim(jnp.asarray(history)) <= one.ndim:
        return system.history_gain(history)
    axes = ",".join(f"axis{axis}" for axis in range(one.ndim))
    return jnp.vectorize(system.history_gain, signature=f"({axes})->(neurons)")(history)
