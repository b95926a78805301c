"""A model bound to its params: the one implementation of what backends see."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax._module import Module
from snpf_dynamax._types import (
    Covariance,
    Inputs,
    Key,
    Params,
    Particles,
    PerNeuron,
    PerParticle,
    Scalar,
    State,
)
from snpf_dynamax.inference.full_system import Bin
from snpf_dynamax.inference.locality import neuron_log_likelihoods
from snpf_dynamax.inference.protocol import Expansion, Observation
from snpf_dynamax.models.arenas import Arena, wrap_leading
from snpf_dynamax.models.densities import scale_matrix
from snpf_dynamax.models.dynamics import Dynamics, Noise
from snpf_dynamax.models.initial import Initial
from snpf_dynamax.models.intensities import MAX_LOG_RATE, History, Intensity, LogRates
from snpf_dynamax.models.tables import Table

_MIN_LOG_RATE = -1e20  # in place of -inf, which a count of zero would turn into NaN


class ParamsPointProcessSSM(NamedTuple):
    """Params, or props. Each field holds a component's values under its argument names."""

    initial: Params
    dynamics: Params
    emissions: Params


class BoundModel(Module):
    """Components with their params. The methods are documented in its protocols."""

    table: Table | None = None
    differentiable: bool = True
    sharding: Any = None

    def __init__(
        self,
        initial: Initial,
        dynamics: Dynamics,
        intensity: Intensity,
        params: ParamsPointProcessSSM,
        dt: Scalar,
        tempering: PerNeuron,
        noise_dim: int,
    ) -> None:
        self.initial, self.dynamics, self.intensity = initial, dynamics, intensity
        self.params, self.dt, self.tempering, self.noise_dim = params, dt, tempering, noise_dim
        self.state_dim, self.num_neurons = dynamics.state_dim, intensity.num_neurons
        self.rate_dim = intensity.dim or self.state_dim
        self.input_dim = dynamics.input_dim or intensity.input_dim

    @property
    def dtype(self) -> jnp.dtype:
        return self.dt.dtype

    @property
    def arena(self) -> Arena | None:
        return self.dynamics.arena

    @property
    def periodic(self) -> bool:
        return self.arena is not None and self.arena.periodic

    def with_params(self, params: ParamsPointProcessSSM) -> Self:
        return self.replace(params=params, table=None, differentiable=True)

    def accelerated(self) -> Self:
        table = self.intensity.summed_rate_table(self.params.emissions, self.tempering)
        return self.replace(table=table, differentiable=False)

    def spread(self, array: Float[Array, "rows particles"]) -> Float[Array, "rows particles"]:
        if self.sharding is None:
            return array
        return lax.with_sharding_constraint(array, self.sharding)

    def blank_inputs(self) -> Inputs:
        return None if self.input_dim is None else jnp.zeros(self.input_dim, self.dtype)

    # The state

    def initial_distribution(self) -> Any:
        return self.initial.distribution(
            self.params.initial, self.arena, self.dynamics.has_velocity
        )

    def sample_initial(self, key: Key, num_particles: int) -> Particles:
        return self.spread(self.initial_distribution().sample(num_particles, seed=key).T)

    def initial_moments(self) -> tuple[State, Covariance]:
        return self.initial.moments(self.params.initial, self.arena)

    def initial_log_weights(self, nodes: Particles, spacing: State) -> PerParticle:
        return self.initial.log_weights(self.params.initial, self.arena, nodes, spacing)

    def move(self, states: Particles, noise: Noise, observation: Observation) -> Particles:
        def moved() -> Particles:
            arguments = self.params.dynamics, states, noise, observation.inputs, self.dt
            return self.dynamics.move(*arguments).astype(states.dtype)

        return lax.cond(observation.index == 0, lambda: states, moved)

    def free_step(
        self, states: Particles, inputs: Inputs
    ) -> tuple[Particles, Float[Array, "particles dim dim"]]:
        def moments(state: State) -> tuple[State, Covariance]:
            arguments = self.params.dynamics, state, inputs, self.dt
            scale = scale_matrix(self.dynamics.step_scale(*arguments))
            return self.dynamics.step_mean(*arguments), scale @ scale.T

        return jax.vmap(moments, 1, (1, 0))(states)

    def jumps(self) -> tuple[Scalar, Particles] | None:
        return self.dynamics.jumps(self.dt)

    def step_log_prob(self, state: State, following: State, inputs: Inputs) -> Scalar:
        params = self.params.dynamics
        return self.dynamics.fitting_log_prob(params, state, following, inputs, self.dt)

    def confine(self, states: Particles, previous: Particles | None = None) -> Particles:
        if self.arena is None:
            return states
        return self.arena.confine(states, self.dynamics.has_velocity, previous)

    def bounds(self) -> tuple[State, State] | None:
        return None if self.arena is None else self.arena.bounds()

    def wrap(self, differences: Float[Array, "dim ..."]) -> Float[Array, "dim ..."]:
        return wrap_leading(differences) if self.periodic else differences

    # The spikes

    def initial_history(self) -> History:
        return self.intensity.initial_history(self.params.emissions)

    def observe(self, history: History, bin: Bin) -> tuple[Observation, History]:
        params = self.params.emissions
        counts, exposure = self.tempering * bin.counts, self.tempering * bin.seconds
        log_constant = bin.log_constant
        log_gain = self.intensity.log_history_gain(params, history)
        if log_gain is not None:
            # Past spikes are known, so to a backend their gain is only more or less exposure.
            exposure, log_constant = exposure * jnp.exp(log_gain), log_constant + counts @ log_gain
        history = self.intensity.update_history(params, history, bin.counts, self.dt)
        return Observation(counts, exposure, log_constant, bin.inputs, bin.index), history

    def history_gain(self, history: History) -> PerNeuron:
        log_gain = self.intensity.log_history_gain(self.params.emissions, history)
        return jnp.ones_like(self.tempering) if log_gain is None else jnp.exp(log_gain)

    def log_rates(self, states: Particles, inputs: Inputs) -> LogRates:
        log_rates = self.intensity.log_rates(self.params.emissions, states, inputs)
        return jnp.clip(log_rates.astype(self.dtype), _MIN_LOG_RATE, MAX_LOG_RATE)

    def log_likelihood(self, states: Particles, observation: Observation) -> PerParticle:
        if self.table is None:
            return self._plain_log_likelihood(states, observation)
        if self.table.accurate is None:
            return self._sparse_log_likelihood(states, observation)
        branches = self._sparse_log_likelihood, self._plain_log_likelihood
        return lax.cond(self.table.accurate, *branches, states, observation)

    def _plain_log_likelihood(self, states: Particles, observation: Observation) -> PerParticle:
        return neuron_log_likelihoods(self, states, observation).sum(axis=0)

    def _sparse_log_likelihood(self, states: Particles, observation: Observation) -> PerParticle:
        """The table's value, corrected for each neuron that fired or was partly missing."""
        assert self.table is not None
        seconds = jnp.max(observation.exposure / self.tempering)
        shortfall = seconds * self.tempering - observation.exposure
        special = (observation.counts > 0) | (shortfall > 1e-5 * observation.exposure)
        neurons = jnp.where(special, jnp.arange(self.num_neurons), self.num_neurons)

        def correct(carry: tuple[Array, PerParticle]) -> tuple[Array, PerParticle]:
            neuron, total = carry
            log_rates = self.intensity.neuron_log_rates(
                self.params.emissions, neuron, states, observation.inputs
            )
            total += observation.counts[neuron] * log_rates + shortfall[neuron] * jnp.exp(log_rates)
            return jnp.min(jnp.where(neurons > neuron, neurons, self.num_neurons)), total

        start = neurons.min(), -seconds * self.table(states)
        return lax.while_loop(lambda carry: carry[0] < self.num_neurons, correct, start)[1]

    def expand(
        self, mean: State, covariance: Covariance, observation: Observation
    ) -> Expansion | None:
        dim = self.rate_dim
        seen = observation.counts, observation.exposure, observation.inputs
        return self.intensity.expand(
            self.params.emissions, mean[:dim], covariance[:dim, :dim], *seen
        )

    def locality(self) -> tuple[np.ndarray, Float[Array, "dim neurons"] | None]:
        bearing = self.intensity.bearing(self.params.emissions)
        if bearing is not None:
            unread = self.state_dim - len(bearing)
            bearing = jnp.pad(bearing.astype(self.dtype), ((0, unread), (0, 0)))
        return self.dynamics.blocks(), bearing
