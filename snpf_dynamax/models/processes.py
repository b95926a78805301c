"""The built-in dynamics."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from snpf_dynamax._types import Inputs, Params, Particles, Scalar, State
from snpf_dynamax.models.component import Parameter, check_positive, check_shape
from snpf_dynamax.models.densities import Scale, scale_matrix
from snpf_dynamax.models.dynamics import DiagonalDynamics, Dynamics, Noise
from snpf_dynamax.models.initial import GaussianInitial, Initial


def _noise_parameter(sigma: ArrayLike) -> Parameter:
    return Parameter(sigma, positive=np.ndim(sigma) < 2)


class BrownianMotion(DiagonalDynamics):
    """``dx = sigma dw``. ``sigma`` is a number, one for each coordinate, or a matrix."""

    def __init__(self, sigma: ArrayLike = 1.0, dim: int | None = None) -> None:
        super().__init__(dim, sigma=_noise_parameter(sigma))

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        return jnp.zeros_like(state)

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        return state


class OrnsteinUhlenbeck(DiagonalDynamics):
    """``dx = -(x - mean) / tau dt + sigma dw``, stepped exactly.

    Each argument is a number or holds one value for each coordinate. ``mean`` starts frozen. The
    default start is the stationary distribution.
    """

    def __init__(
        self,
        tau: ArrayLike = 1.0,
        sigma: ArrayLike = 1.0,
        mean: ArrayLike = 0.0,
        dim: int | None = None,
    ) -> None:
        check_positive("tau", tau)
        check_shape("sigma", sigma, (), np.shape(sigma)[:1])
        super().__init__(
            dim,
            tau=Parameter(tau, positive=True),
            sigma=Parameter(sigma, positive=True),
            mean=Parameter(mean, trainable=False),
        )

    def default_initial(self) -> Initial:
        values, ones = self._values, np.ones(self.state_dim)
        return GaussianInitial(values["mean"] * ones, values["sigma"] ** 2 * values["tau"] / 2)

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        return (params.mean - state) / params.tau

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        return state + (state - params.mean) * jnp.expm1(-dt / params.tau)

    def step_scale(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> Scale:
        scale = params.sigma * jnp.sqrt(-jnp.expm1(-2 * dt / params.tau) * params.tau / 2)
        return jnp.broadcast_to(scale, state.shape)


class DoubleWell(DiagonalDynamics):
    """``dx = theta x (gamma - x²) dt + sigma dw`` in each coordinate, with modes at ±√gamma."""

    def __init__(
        self,
        theta: ArrayLike = 3.0,
        gamma: ArrayLike = 1.0,
        sigma: ArrayLike = 2**0.5,
        dim: int | None = None,
    ) -> None:
        super().__init__(
            dim,
            theta=Parameter(theta, positive=True),
            gamma=Parameter(gamma, positive=True),
            sigma=_noise_parameter(sigma),
        )

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        return params.theta * state * (params.gamma - state**2)

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        # A step that cannot cross zero tames the cubic, and leaves ordinary steps as they are.
        return state * jnp.maximum(1 + params.theta * (params.gamma - state**2) * dt, 0)


class IntegratedBrownianMotion(DiagonalDynamics):
    """Smooth motion. The state is ``dim`` positions, then their velocities.

    ``dp = v dt`` and ``dv = -friction (v + ∇H(p)) dt + sigma dw``, where
    ``H(p) = pull |p|² / 2 + potential(p)``.

    Args:
        friction: The rate at which velocity is forgotten, per second.
        sigma: The velocities' noise: a number, one for each, or a matrix.
        pull: The strength of the pull to the origin. It starts frozen if it is zero.
        potential: A further potential, as a function of one position.
        dim: The number of positions. If ``None``, the model takes it from the intensity.
    """

    has_velocity = True

    def __init__(
        self,
        friction: ArrayLike = 1.0,
        sigma: ArrayLike = 1.0,
        pull: ArrayLike = 0.0,
        potential: Callable[[State], Scalar] | None = None,
        dim: int | None = None,
    ) -> None:
        super().__init__(
            dim,
            friction=Parameter(friction, positive=True),
            sigma=_noise_parameter(sigma),
            pull=Parameter(pull, positive=True),
        )
        self.potential = potential

    @property
    def state_dim(self) -> int:
        return 2 * super().state_dim

    def blocks(self) -> np.ndarray:
        return np.arange(self.state_dim).reshape(2, -1).T

    def _acceleration(self, params: Params, position: State, velocity: State) -> State:
        slope = params.pull * position
        if self.potential is not None:
            slope += jax.grad(self.potential)(position)
        return -params.friction * (velocity + slope)

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        position, velocity = jnp.split(state, 2)
        return jnp.concatenate([velocity, self._acceleration(params, position, velocity)])

    def diffusion(self, params: Params, state: State, inputs: Inputs) -> Scale:
        sigma = params.sigma if params.sigma.ndim == 2 else jnp.full(len(state) // 2, params.sigma)
        return jnp.concatenate([jnp.zeros_like(scale_matrix(sigma)), scale_matrix(sigma)])

    def _coast(self, params: Params, position: State, velocity: State, dt: Scalar) -> tuple:
        # Friction cannot do more than stop the motion, however long the bin.
        span = dt / jnp.maximum(params.friction * dt, 1)
        moved = position + velocity * dt
        if self.potential is None:
            return moved, velocity + self._acceleration(params, position, velocity) * span
        # The force where the step ends keeps an oscillation from gaining energy. A force too steep
        # even for that sends the position an eighth of the way back, which sheds energy.
        change, limit = (
            self._acceleration(params, moved, velocity) * span,
            (1 + abs(moved)) / 2 / dt,
        )
        return moved, jnp.where(
            abs(change) > limit, jnp.sign(change) * limit / 4, velocity + change
        )

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        position, velocity = jnp.split(state, 2)
        return jnp.concatenate(self._coast(params, position, velocity, dt))

    def move(
        self, params: Params, states: Particles, noise: Noise, inputs: Inputs, dt: Scalar
    ) -> Particles:
        # The general step would multiply by the positions' zero rows, and transpose twice.
        coast = jax.vmap(lambda p, v: self._coast(params, p, v, dt), 1, 1)
        positions, velocities = coast(*jnp.split(states, 2))
        scale = params.sigma * jnp.sqrt(dt)
        kicks = scale[..., None] * noise
        if scale.ndim == 2:
            kicks = sum(kicks.swapaxes(0, 1))
        return jnp.concatenate([positions, velocities + kicks])


class LinearDynamics(Dynamics):
    """``dx = (weights x + bias + input_weights u) dt + sigma dw``, for coupled coordinates.

    The Euler step is the model, so any vector autoregression can be written this way.

    Args:
        weights: ``(dim, dim)``, per second.
        sigma: A number, one for each coordinate, or a matrix ``(dim, noise_dim)``.
        bias: ``(dim,)``, if any.
        input_weights: ``(dim, input_dim)``, if any.
    """

    def __init__(
        self,
        weights: ArrayLike,
        sigma: ArrayLike = 1.0,
        bias: ArrayLike | None = None,
        input_weights: ArrayLike | None = None,
    ) -> None:
        dim = len(np.atleast_1d(weights))
        check_shape("weights", weights, (dim, dim))
        check_shape("bias", bias, (dim,))
        check_shape("sigma", sigma, (), (dim,), (dim, *np.shape(sigma)[-1:]))
        super().__init__(
            dim,
            weights=weights,
            sigma=_noise_parameter(sigma),
            bias=bias,
            input_weights=input_weights,
        )
        if input_weights is not None:
            self.input_dim = np.shape(input_weights)[-1]
            check_shape("input_weights", input_weights, (dim, self.input_dim))

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        drift = params.weights @ state + getattr(params, "bias", 0)
        return drift if self.input_dim is None else drift + params.input_weights @ inputs

    def diffusion(self, params: Params, state: State, inputs: Inputs) -> Scale:
        return params.sigma

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        return state + self.drift(params, state, inputs) * dt
