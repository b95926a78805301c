"""Dynamics with noise in every coordinate: random walks, wells and linear systems."""

from __future__ import annotations

from abc import ABC

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from snpf_dynamax.core.types import Inputs, Params, Scalar, Scale, State
from snpf_dynamax.models.arguments import check_positive, check_shape
from snpf_dynamax.models.component import Parameter, ParameterLike
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.initial import GaussianInitial, Initial
from snpf_dynamax.models.naturals import (
    WANDERING_SECONDS,
    Extent,
    Natural,
    Naturals,
    like,
    noise_natural,
    noise_variances,
)


def noise_parameter(sigma: ArrayLike) -> Parameter:
    """Standard deviations, which stay positive, or a loading matrix, which need not."""
    return Parameter(sigma, positive=np.ndim(sigma) < 2)


class DiagonalDynamics(Dynamics, ABC):
    """Dynamics whose parameters are numbers or hold one value for each coordinate."""

    def __init__(self, dim: int | None, **parameters: ParameterLike) -> None:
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


class BrownianMotion(DiagonalDynamics):
    """A random walk: ``dx = sigma dw``.

    Args:
        sigma: The spread after one second: a number, one for each coordinate, or a matrix.
        dim: The state's length. If ``None``, the model takes it from the intensity.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.BrownianMotion(sigma=15.0, dim=2)
        BrownianMotion(sigma=15, dim=2)
    """

    def __init__(self, sigma: ArrayLike = 1.0, dim: int | None = None) -> None:
        super().__init__(dim, sigma=noise_parameter(sigma))

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        return jnp.zeros_like(state)

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        return state

    def _extent(self, params: Params, start: Extent) -> Extent:
        variances = WANDERING_SECONDS * noise_variances(params.sigma, self.state_dim)
        return start.with_leading(start.centre, np.sqrt(variances))

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        return {"sigma": noise_natural(params.sigma, extent.spread)}


class OrnsteinUhlenbeck(DiagonalDynamics):
    """A walk that is pulled back: ``dx = -(x - mean) / tau dt + sigma dw``, stepped exactly.

    Each parameter is a number or holds one value for each coordinate. The default start is the
    stationary distribution, of variance ``sigma² tau / 2``.

    Args:
        tau: The seconds for which the state is remembered.
        sigma: The strength of the noise.
        mean: Where the state is pulled to. It starts frozen.
        dim: The state's length. If ``None``, the model takes it from the intensity.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.OrnsteinUhlenbeck(tau=2.0, sigma=3.0, dim=1).default_initial()
        GaussianInitial(mean=[0], covariance=9)

    References:
        Uhlenbeck and Ornstein (1930), On the theory of the Brownian motion.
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
        variance = self._values["sigma"] ** 2 * self._values["tau"] / 2
        return GaussianInitial(self._values["mean"] * np.ones(self.state_dim), variance)

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        return (params.mean - state) / params.tau

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        return state + (state - params.mean) * jnp.expm1(-dt / params.tau)

    def step_scale(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> Scale:
        scale = params.sigma * jnp.sqrt(-jnp.expm1(-2 * dt / params.tau) * params.tau / 2)
        return jnp.broadcast_to(scale, state.shape)

    def _extent(self, params: Params, start: Extent) -> Extent:
        ones = np.ones(self.state_dim)
        return start.with_leading(params.mean * ones, params.sigma * np.sqrt(params.tau / 2) * ones)

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        return {
            "tau": Natural.positive(1.0),
            "sigma": noise_natural(params.sigma, extent.spread),
            "mean": Natural.free(*(like(params.mean, x) for x in (extent.spread, extent.centre))),
        }


class DoubleWell(DiagonalDynamics):
    """A state with two homes: ``dx = theta x (gamma - x²) dt + sigma dw`` in each coordinate.

    Args:
        theta: How steep the wells are.
        gamma: The wells lie at ±√gamma.
        sigma: The strength of the noise.
        dim: The state's length. If ``None``, the model takes it from the intensity.

    Example:
        >>> import jax.numpy as jnp, snpf_dynamax as sd
        >>> wells = sd.DoubleWell(gamma=4.0)
        >>> wells.drift(wells.initialize()[0], jnp.array([1.0, 2.0]), None).tolist()
        [9.0, 0.0]

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains.
    """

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
            sigma=noise_parameter(sigma),
        )

    def drift(self, params: Params, state: State, inputs: Inputs) -> State:
        return params.theta * state * (params.gamma - state**2)

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        # A step that cannot cross zero tames the cubic, and leaves ordinary steps as they are.
        return state * jnp.maximum(1 + params.theta * (params.gamma - state**2) * dt, 0)

    def _extent(self, params: Params, start: Extent) -> Extent:
        zeros = np.zeros(self.state_dim)
        return start.with_leading(zeros, zeros + np.sqrt(params.gamma))

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        return {
            "theta": Natural.positive(like(params.theta, extent.spread**-2)),
            "gamma": Natural.positive(like(params.gamma, extent.spread**2)),
            "sigma": noise_natural(params.sigma, extent.spread),
        }


class LinearDynamics(Dynamics):
    """``dx = (weights x + bias + input_weights u) dt + sigma dw``, for coupled coordinates.

    The Euler step is the model, so any vector autoregression can be written this way.

    Args:
        weights: ``(dim, dim)``, per second.
        sigma: A number, one for each coordinate, or a matrix ``(dim, noise_dim)``.
        bias: ``(dim,)``, if any.
        input_weights: ``(dim, input_dim)``, if any.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.LinearDynamics([[-1.0, 6.0], [-6.0, -1.0]])  # a damped rotation
        LinearDynamics(weights=[[-1, 6], [-6, -1]], sigma=1)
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
            sigma=noise_parameter(sigma),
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

    def _extent(self, params: Params, start: Extent) -> Extent:
        sigma, dim = params.sigma, self.state_dim
        if np.linalg.eigvals(params.weights).real.max() > -1 / (2 * WANDERING_SECONDS):
            variances = WANDERING_SECONDS * noise_variances(sigma, dim)
            return start.with_leading(start.centre, np.sqrt(variances))
        noise = sigma @ sigma.T if sigma.ndim == 2 else np.diag(noise_variances(sigma, dim))
        variances = np.diag(linalg.solve_continuous_lyapunov(params.weights, -noise))
        centre = np.linalg.solve(params.weights, -getattr(params, "bias", np.zeros(dim)))
        return start.with_leading(centre, np.sqrt(np.maximum(variances, 0)))

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        rate = max(np.abs(np.linalg.eigvals(params.weights)).mean(), 1.0)  # a second
        return {
            "weights": Natural.free(rate * extent.spread[:, None] / extent.spread),
            "bias": Natural.bias(rate * extent.spread, 0.0, extent),
            "sigma": noise_natural(params.sigma, rate**0.5 * extent.spread),
        }
