"""A model's components taken together: checking that they fit, and binding them to params."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snpf_dynamax.core.pytrees import cast_floats, is_concrete, leaves_by_name
from snpf_dynamax.core.types import Params, Props
from snpf_dynamax.models.arguments import as_floats, check_positive, check_shape
from snpf_dynamax.models.bound import BoundModel, ParamsPointProcessSSM
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.initial import Initial
from snpf_dynamax.models.intensities.base import Intensity


@dataclass(frozen=True)
class Parts:
    """All that a model assumes, apart from the values of its params."""

    initial: Initial
    dynamics: Dynamics
    intensity: Intensity
    dt: float
    tempering: Float[np.ndarray, " neurons"]

    @classmethod
    def checked(
        cls,
        dynamics: Dynamics,
        intensity: Intensity,
        dt: float,
        initial: Initial | None,
        tempering: ArrayLike,
    ) -> "Parts":
        """The arguments of a model, with their defaults filled in."""
        check_shape("dt", dt, ())
        check_positive("dt", dt)
        check_positive("tempering", tempering)
        check_shape("tempering", tempering, (), (intensity.num_neurons,))
        dynamics = dynamics.with_default_dim(intensity.dim)
        dynamics._check_bin_width(dt)
        if (intensity.dim or 0) > dynamics.state_dim:
            raise ValueError(
                f"the intensity reads {intensity.dim} coordinates and the state has "
                f"{dynamics.state_dim}; give the dynamics a larger dim"
            )
        powers = as_floats("tempering", tempering) * np.ones(intensity.num_neurons)
        start = dynamics.default_initial() if initial is None else dynamics._extended(initial)
        return cls(start, dynamics, intensity, float(dt), powers)

    @property
    def input_dim(self) -> int | None:
        return self.dynamics.input_dim or self.intensity.input_dim

    def initialize(self) -> tuple[Params, Props]:
        """The components' own values."""
        components = self.initial, self.dynamics, self.intensity
        params, props = zip(*(component.initialize() for component in components), strict=True)
        return ParamsPointProcessSSM(*params), ParamsPointProcessSSM(*props)

    def check_outputs(self, params: Params) -> int:
        """Check the shapes that the components return at ``params``; give the noise's dimension."""
        dim = self.dynamics.state_dim

        def outputs(params: Params) -> tuple[Array, ...]:
            state = jnp.zeros(dim)
            inputs = None if self.input_dim is None else jnp.zeros(self.input_dim)
            return (
                self.initial.moments(params.initial, self.dynamics.arena)[0],
                self.dynamics.drift(params.dynamics, state, inputs),
                self.dynamics.step_scale(params.dynamics, state, inputs, jnp.asarray(self.dt)),
                self.intensity.log_rate(params.emissions, state, inputs),
            )

        start, drift, scale, log_rate = jax.eval_shape(outputs, params)
        check_shape("the initial state", start, (dim,))
        check_shape("the drift", drift, (dim,))
        check_shape("the diffusion", scale, (dim,), (dim, scale.shape[-1]))
        check_shape("log_rate's result", log_rate, (self.intensity.num_neurons,))
        return scale.shape[-1] + self.dynamics.extra_noise_dim

    def bind(self, params: Params, template: Params, noise_dim: int) -> BoundModel:
        """The model at ``params``, in their dtype. They must be laid out like ``template``."""
        if jax.tree.structure(params) != jax.tree.structure(template):  # type: ignore[operator]
            raise ValueError("params do not belong to this model; start from model.initialize()[0]")
        for name, leaf in leaves_by_name(params).items():
            if is_concrete(leaf):
                as_floats(f"params.{name}", leaf)
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, params)
        leaves = jax.tree.leaves(params)
        system = BoundModel(
            self.initial.without_values(),
            self.dynamics.without_values(),
            self.intensity.without_values(),
            params,
            np.asarray(self.dt),  # type: ignore[arg-type]
            self.tempering,  # type: ignore[arg-type]
            noise_dim,
        )
        return cast_floats(system, jnp.result_type(*leaves) if leaves else float)
