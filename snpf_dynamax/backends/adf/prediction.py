"""Carrying a Gaussian through one step of the dynamics."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from snpf_dynamax.core.backend import Gaussian, Link
from snpf_dynamax.core.cholesky import solve_lower
from snpf_dynamax.core.linalg import safe_cholesky, solve_covariance, symmetrize
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.types import Inputs, Particles

FreeStep = Callable[[Particles, Inputs], tuple[Particles, Float[Array, "particles dim dim"]]]


def predict(
    free_step: FreeStep, state: Gaussian, observation: Observation
) -> tuple[Gaussian, Link]:
    """Linearise the step by central differences at ±√3 deviations, exact for a cubic drift."""
    mean, covariance = state
    dim, factor = len(mean), safe_cholesky(covariance)
    offsets = jnp.hstack([factor, -factor, jnp.zeros_like(factor[:, :1])])  # the last is the mean
    points = mean[:, None] + 3**0.5 * offsets
    moved, noises = free_step(points, observation.inputs)
    # Working on the small change, not the state, keeps rounding from piling up over the bins.
    moves = observation.index > 0
    change, noises = jnp.where(moves, moved - points, 0), jnp.where(moves, noises, 0)
    slopes = (change[:, :dim] - change[:, dim:-1]) / 12**0.5
    shift = change[:, -1] + (change[:, :-1] - change[:, -1:]).sum(axis=1) / 6
    # The points lie at √3 deviations, and this many of them can each weigh 1/6.
    share = min(1 / 6, 1 / (2 * dim))
    noise = noises[-1] + share * (noises[:-1] - noises[-1]).sum(axis=0)
    bend = solve_lower(factor, slopes.T, transposed=True).T
    identity = jnp.eye(dim, dtype=mean.dtype)
    cross = (identity + bend) @ covariance
    predicted = symmetrize(cross @ (identity + bend).T + noise)
    gain = identity + solve_covariance(predicted, cross - predicted).T
    kept = identity - gain @ (identity + bend)
    residual = kept @ covariance @ kept.T + gain @ noise @ gain.T
    return Gaussian(mean + shift, predicted), Link(gain, mean, mean + shift, residual)
