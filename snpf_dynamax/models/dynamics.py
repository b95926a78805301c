"""Dynamics: the stochastic differential equation ``dx = f(x) dt + L(x) dw`` and its steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snpf_dynamax._types import Inputs, Params, Particles, Scalar, State
from snpf_dynamax.models.arenas import Arena
from snpf_dynamax.models.component import Component
from snpf_dynamax.models.densities import Scale, free_density
from snpf_dynamax.models.distributions import ReflectedNormal
from snpf_dynamax.models.initial import GaussianInitial, Initial

Noise = Float[Array, "noise_dim particles"]


class Dynamics(Component, ABC):
    """The base class of dynamics. Define ``drift`` and ``diffusion`` for one state.

    Args:
        dim: The state's length. If ``None``, the model takes it from the intensity.
        **parameters: The leaves of ``params.dynamics``: values, or :class:`Parameter` objects.
    """

    arena: Arena | None = None
    has_velocity: bool = False
    """Whether the state is positions followed by their velocities."""
    extra_noise_dim: int = 0
    """Rows of noise that ``move`` takes beyond the diffusion's."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._drop_shortcuts(Dynamics, {"drift", "diffusion"}, {"step_mean", "step_scale", "move"})

    def __init__(self, dim: int | None = None, **parameters: Any) -> None:
        super().__init__(**parameters)
        self.dim = dim

    @abstractmethod
    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        """``f(x)``, per second."""

    @abstractmethod
    def diffusion(self, params: Params, state: State, inputs: Inputs) -> Scale:
        """``L(x)``: a number, a diagonal ``(dim,)`` or a matrix ``(dim, noise_dim)``."""

    @property
    def state_dim(self) -> int:
        """The state's length."""
        if self.dim is None:
            raise ValueError(f"{type(self).__name__} does not know its dimension; pass dim=")
        return self.dim

    def with_default_dim(self, dim: int | None) -> Self:
        """A copy that has dimension ``dim``, unless it was given one."""
        return self if self.dim is not None else self.replace(dim=dim)

    def default_initial(self) -> Initial:
        """The start of a model that names none: a standard normal."""
        return GaussianInitial(np.zeros(self.state_dim), 1.0)

    def blocks(self) -> np.ndarray:
        """Coordinates that localisation updates together, one block in each row."""
        return np.arange(self.state_dim)[:, None]

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        """An Euler step, shortened only where the drift changes too fast for ``dt``."""
        step = self.drift(params, state, inputs) * dt
        change = self.drift(params, state + step, inputs) * dt - step
        length, limit = jnp.abs(step).max(), jnp.maximum(jnp.abs(state).max(), 1)
        too_long = ~(jnp.abs(change).max() <= length) & (length > limit)
        return state + step * jnp.where(too_long, limit / jnp.where(too_long, length, 1), 1)

    def step_scale(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> Scale:
        """The loading of one step's standard normal noise."""
        scale = jnp.asarray(self.diffusion(params, state, inputs), state.dtype) * jnp.sqrt(dt)
        return scale if scale.ndim == 2 else jnp.broadcast_to(scale, state.shape)

    def move(
        self, params: Params, states: Particles, noise: Noise, inputs: Inputs, dt: Scalar
    ) -> Particles:
        """One step of every particle."""

        def step(state: State, draw: Array) -> State:
            scale = self.step_scale(params, state, inputs, dt)
            kick = scale * draw if scale.ndim == 1 else scale @ draw
            return self.step_mean(params, state, inputs, dt) + kick

        return jax.vmap(step, 1, 1)(states, noise)

    def jumps(self, dt: Scalar) -> tuple[Scalar, Particles] | None:
        """The chance of a jump in one bin and its destinations, for dynamics that jump."""
        return None

    def transition(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> Any:
        """The TFP distribution of the next state."""
        loc = self.step_mean(params, state, inputs, dt)
        return ReflectedNormal(loc, self.step_scale(params, state, inputs, dt))

    def fitting_log_prob(
        self, params: Params, state: State, following: State, inputs: Inputs, dt: Scalar
    ) -> Scalar:
        """The log density of a step's noisy part. Noiseless equations need not hold."""
        loc = self.step_mean(params, state, inputs, dt)
        return free_density(following, loc, self.step_scale(params, state, inputs, dt))[0]


class DiagonalDynamics(Dynamics, ABC):
    """Dynamics whose parameters are numbers or hold one value for each coordinate."""

    def __init__(self, dim: int | None, **parameters: Any) -> None:
        super().__init__(dim, **parameters)
        for name, value in self._values.items():
            if np.ndim(value) and self.dim is None:
                self.dim = len(value)
            if np.ndim(value) and len(value) != self.dim:
                raise ValueError(
                    f"{name} has shape {np.shape(value)}; give one value or {self.dim}, "
                    "one for each coordinate"
                )

    def diffusion(self, params: Params, state: State, inputs: Inputs) -> Scale:
        return params.sigma


class CustomDynamics(Dynamics):
    """Your own drift and state-dependent diffusion, as functions of one state.

    Args:
        drift: ``drift(params, state, inputs) -> (dim,)``.
        diffusion: ``diffusion(params, state, inputs)``: a number, ``(dim,)`` or ``(dim, k)``.
        dim: The state's length. If ``None``, the model takes it from the intensity.
        input_dim: The length of one bin's inputs, if the functions use them.
        **parameters: The leaves of ``params``: values, or :class:`Parameter` objects.

    Example:
        >>> dynamics = CustomDynamics(
        ...     lambda p, x, u: -p.pull * x**3, lambda p, x, u: 1 + 0.1 * x**2, dim=1, pull=2.0
        ... )
        >>> float(dynamics.initialize()[0].pull)
        2.0
    """

    def __init__(
        self,
        drift: Callable[[Params, State, Inputs], State],
        diffusion: Callable[[Params, State, Inputs], Scale],
        dim: int | None = None,
        input_dim: int | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__(dim, **parameters)
        self._drift, self._diffusion, self.input_dim = drift, diffusion, input_dim

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        return self._drift(params, state, inputs)

    def diffusion(self, params: Params, state: State, inputs: Inputs) -> Scale:
        return self._diffusion(params, state, inputs)
