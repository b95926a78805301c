"""The point-process model as a generative ``dynamax.ssm.SSM``: distributions and sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snpf_dynamax._module import cast_floats, is_concrete
from snpf_dynamax._tfp import tfd
from snpf_dynamax._types import Inputs, Key, Params, Scalar, State
from snpf_dynamax.inference.paths import emission_log_prob, simulate
from snpf_dynamax.inference.trials import prepare_trial
from snpf_dynamax.models.bound import BoundModel, ParamsPointProcessSSM
from snpf_dynamax.models.component import as_floats, check_positive, check_shape
from snpf_dynamax.models.dynamics import Dynamics
from snpf_dynamax.models.initial import Initial
from snpf_dynamax.models.intensities import History, Intensity

# isort: split
from dynamax.ssm import SSM


class GenerativeModel(SSM):
    """The half of :class:`PointProcessSSM` that says how states and spikes arise."""

    def __init__(
        self,
        dynamics: Dynamics,
        intensity: Intensity,
        dt: float,
        initial: Initial | None = None,
        tempering: ArrayLike = 1.0,
    ) -> None:
        check_shape("dt", dt, ())
        check_positive("dt", dt)
        check_positive("tempering", tempering)
        check_shape("tempering", tempering, (), (intensity.num_neurons,))
        self.dynamics, self.intensity = dynamics.with_default_dim(intensity.dim), intensity
        self.dt, self.state_dim = float(dt), self.dynamics.state_dim
        self.num_neurons = self.emission_dim = intensity.num_neurons
        self.tempering = as_floats("tempering", tempering) * np.ones(self.num_neurons)
        self.initial = self.dynamics.default_initial() if initial is None else initial
        self.input_dim = self.dynamics.input_dim or intensity.input_dim
        if (intensity.dim or 0) > self.state_dim:
            raise ValueError(
                f"the intensity reads {intensity.dim} coordinates and the state has "
                f"{self.state_dim}; give the dynamics a larger dim"
            )
        self._shapes = jax.eval_shape(lambda: self.initialize()[0])
        self._noise_dim = self._check_components()

    def _check_components(self) -> int:
        """Check the shapes that the components return, and find the noise's dimension."""

        def outputs(params: ParamsPointProcessSSM) -> tuple[Array, ...]:
            state = jnp.zeros(self.state_dim)
            inputs = None if self.input_dim is None else jnp.zeros(self.input_dim)
            return (
                self.initial.moments(params.initial, self.dynamics.arena)[0],
                self.dynamics.drift(params.dynamics, state, inputs),
                self.dynamics.step_scale(params.dynamics, state, inputs, jnp.asarray(self.dt)),
                self.intensity.log_rate(params.emissions, state, inputs),
            )

        start, drift, scale, log_rate = jax.eval_shape(outputs, self._shapes)
        check_shape("the initial state", start, (self.state_dim,))
        check_shape("the drift", drift, (self.state_dim,))
        check_shape("the diffusion", scale, (self.state_dim,), (self.state_dim, scale.shape[-1]))
        check_shape("log_rate's result", log_rate, (self.num_neurons,))
        return scale.shape[-1] + self.dynamics.extra_noise_dim

    @property
    def emission_shape(self) -> tuple[int]:
        return (self.num_neurons,)

    @property
    def inputs_shape(self) -> tuple[int] | None:
        return None if self.input_dim is None else (self.input_dim,)

    def initialize(self, key: Key | None = None) -> tuple[Params, Params]:
        """The components' values as dynamax ``(params, props)``. ``key`` is not used."""
        parts = (part.initialize() for part in (self.initial, self.dynamics, self.intensity))
        params, props = zip(*parts, strict=True)
        return ParamsPointProcessSSM(*params), ParamsPointProcessSSM(*props)

    def bind(self, params: Params) -> BoundModel:
        """The model at ``params``, as backends see it. It computes in the dtype of ``params``."""
        params = self._checked(params)
        floats = [x for x in jax.tree.leaves(params) if jnp.issubdtype(x.dtype, jnp.floating)]
        parts = [part.without_values() for part in (self.initial, self.dynamics, self.intensity)]
        dt: Any = np.asarray(self.dt)
        system = BoundModel(*parts, params, dt, self.tempering, self._noise_dim)  # type: ignore
        return cast_floats(system, jnp.result_type(*floats) if floats else float)

    def _checked(self, params: Params) -> ParamsPointProcessSSM:
        layout: Any = jax.tree.structure(params)
        if layout != jax.tree.structure(self._shapes):
            raise ValueError("params do not belong to this model; start from model.initialize()[0]")
        for path, leaf in jax.tree.leaves_with_path(params):
            if is_concrete(leaf):
                as_floats("params" + jax.tree_util.keystr(path), leaf)
        return jax.tree.map(lambda x: jnp.asarray(x) * 1.0, params)

    def initial_distribution(self, params: Params, inputs: Inputs = None) -> Any:
        """The TFP distribution of the state in bin 0."""
        dynamics = self.dynamics
        return self.initial.distribution(params.initial, dynamics.arena, dynamics.has_velocity)

    def transition_distribution(self, params: Params, state: State, inputs: Inputs = None) -> Any:
        """The TFP distribution of the next state. ``inputs`` are the next bin's."""
        state = jnp.asarray(state) * 1.0
        dt = jnp.asarray(self.dt, state.dtype)
        return self.dynamics.transition(params.dynamics, state, inputs, dt)

    def emission_distribution(
        self, params: Params, state: State, inputs: Inputs = None, history: History = None
    ) -> Any:
        """The TFP distribution of one bin's counts, after no past spikes unless ``history``."""
        system = self.bind(params)
        log_rate = system.log_rates(jnp.asarray(state)[:, None], inputs)[:, 0]
        if history is not None:
            log_rate += jnp.log(system.history_gain(history))
        return tfd.Independent(tfd.Poisson(log_rate=log_rate + jnp.log(system.dt)), 1)

    def sample(
        self, params: Params, key: Key, num_timesteps: int, inputs: Any = None
    ) -> tuple[Float[Array, "num_timesteps dim"], Int[Array, "num_timesteps neurons"]]:
        """Simulate ``(states, counts)``, with any spike history."""
        if num_timesteps < 1:
            raise ValueError(f"num_timesteps is {num_timesteps}; ask for at least one bin")
        system = self.bind(params)
        blank = np.broadcast_to(np.uint8(0), (num_timesteps, self.num_neurons))
        inputs = prepare_trial(system, blank, inputs).inputs
        start_key, path_key = jax.random.split(key)
        start = system.sample_initial(start_key, 1)[:, 0]
        states, counts = simulate(system, path_key, start, num_timesteps, inputs)
        if is_concrete(states) and not jnp.isfinite(states).all():
            raise FloatingPointError("the simulated state diverged; check the drift's sign and dt")
        return states, counts

    def log_prob(self, params: Params, states: Any, emissions: Any, inputs: Any = None) -> Scalar:
        """The log joint probability of states and counts. NaN counts are missing."""
        system = self.bind(params)
        trial = prepare_trial(system, emissions, inputs)
        states = jnp.asarray(as_floats("states", states), system.dtype)
        check_shape("states", states, (len(trial), self.state_dim))
        later_inputs = None if trial.inputs is None else trial.inputs[1:]

        def step_log_prob(state: State, following: State, inputs: Inputs) -> Scalar:
            return self.transition_distribution(params, state, inputs).log_prob(following)

        steps = jax.vmap(step_log_prob)(states[:-1], states[1:], later_inputs)
        untempered = system.replace(tempering=jnp.ones_like(system.tempering))
        spikes = emission_log_prob(untempered, states, trial.window(0, len(trial)))
        return self.initial_distribution(params).log_prob(states[0]) + steps.sum() + spikes.sum()
