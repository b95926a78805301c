"""Motion with inertia."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from snpf_dynamax.core.linalg import add_up
from snpf_dynamax.core.types import Inputs, Noise, Params, Particles, Scalar, Scale, State
from snpf_dynamax.models.component import Parameter
from snpf_dynamax.models.distributions.densities import scale_matrix
from snpf_dynamax.models.dynamics.diffusions import DiagonalDynamics, noise_parameter
from snpf_dynamax.models.naturals import (
    WANDERING_SECONDS,
    Extent,
    Natural,
    Naturals,
    noise_natural,
    noise_variances,
)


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

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.IntegratedBrownianMotion(friction=1.0, sigma=25.0, dim=2).state_dim
        4

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains.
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
            sigma=noise_parameter(sigma),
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
        loading = scale_matrix(sigma)
        return jnp.concatenate([jnp.zeros_like(loading), loading])

    def _free_flight(
        self, params: Params, position: State, velocity: State, dt: Scalar
    ) -> tuple[State, State]:
        # Friction cannot do more than stop the motion, however long the bin.
        span = dt / jnp.maximum(params.friction * dt, 1)
        moved = position + velocity * dt
        if self.potential is None:
            return moved, velocity + self._acceleration(params, position, velocity) * span
        # The force where the step ends keeps an oscillation from gaining energy. A force too steep
        # even for that sends the position an eighth of the way back, which sheds energy.
        change = self._acceleration(params, moved, velocity) * span
        limit = (1 + abs(moved)) / 2 / dt
        too_steep = abs(change) > limit
        return moved, jnp.where(too_steep, jnp.sign(change) * limit / 4, velocity + change)

    def step_mean(self, params: Params, state: State, inputs: Inputs, dt: Scalar) -> State:
        position, velocity = jnp.split(state, 2)
        return jnp.concatenate(self._free_flight(params, position, velocity, dt))

    def move(
        self, params: Params, states: Particles, noise: Noise, inputs: Inputs, dt: Scalar
    ) -> Particles:
        # The general step would multiply by the positions' zero rows, and transpose twice.
        free_flight = jax.vmap(lambda p, v: self._free_flight(params, p, v, dt), 1, 1)
        positions, velocities = free_flight(*jnp.split(states, 2))
        scale = params.sigma * jnp.sqrt(dt)
        kicks = scale[..., None] * noise
        if scale.ndim == 2:
            kicks = add_up(kicks.swapaxes(0, 1))
        return jnp.concatenate([positions, velocities + kicks])

    def _extent(self, params: Params, start: Extent) -> Extent:
        dim, friction = self.state_dim // 2, np.maximum(params.friction, 1 / WANDERING_SECONDS)
        speeds = np.sqrt(noise_variances(params.sigma, dim) / (2 * friction))
        # At rest in a well, pull * friction * x² and v² have the same mean.
        reaches = speeds / np.sqrt(friction * np.maximum(params.pull, 1 / (2 * WANDERING_SECONDS)))
        return start.with_leading(np.r_[start.centre[:dim], np.zeros(dim)], np.r_[reaches, speeds])

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        speeds, each_second = extent.spread[self.state_dim // 2 :], Natural.positive(1.0)
        noise = noise_natural(params.sigma, speeds)
        return {"friction": each_second, "pull": each_second, "sigma": noise}
