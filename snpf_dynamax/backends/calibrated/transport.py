"""Maps that carry weighted particles onto equally weighted ones."""

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Int

from snpf_dynamax.backends.particles.curve import Curve
from snpf_dynamax.backends.particles.resampling import systematic_ancestors
from snpf_dynamax.backends.particles.statistics import average, outer_average
from snpf_dynamax.core.cholesky import solve_lower
from snpf_dynamax.core.linalg import mix_rows, safe_cholesky
from snpf_dynamax.core.types import Covariance, Index, Key, Particles, PerParticle, Scalar, State

_RIDGE_PARTICLES = 20  # for each dimension, below which sample correlations are mostly noise


def unbiased(covariance: Covariance, weights: PerParticle) -> Covariance:
    """With Bessel's correction, capped for when one particle has nearly all the weight."""
    return covariance / jnp.maximum(1 - weights @ weights, 0.25)


def weighted_moments(points: Particles, weights: PerParticle) -> tuple[State, Covariance]:
    """The weighted mean and the unbiased weighted covariance."""
    mean = points @ weights
    offsets = points - mean[:, None]
    return mean, unbiased(outer_average(offsets, offsets, weights), weights)


def match_covariance(
    points: Particles, target: Covariance, weights: PerParticle | None = None
) -> Particles:
    """Centre the points, and stretch them linearly until their covariance is ``target``."""
    dim, count = points.shape
    deviations = points - average(points, weights)[:, None]
    current = outer_average(deviations, deviations, weights)
    current = current / (1 - 1 / count) if weights is None else unbiased(current, weights)
    ridge = (_RIDGE_PARTICLES * (dim - 1) / count) ** 4
    old, new = safe_cholesky(current, ridge), safe_cholesky(target, ridge)
    stretch = solve_lower(old, new.T, transposed=True).T
    return mix_rows(stretch, deviations)


def match_quantiles(
    offsets: Particles, covariance: Covariance, weights: PerParticle, phase: Scalar
) -> tuple[Int[Array, " particles"], Int[Array, " particles"]]:
    """Send the ``k``-th point along a curve to the ``k``-th weighted quantile along it.

    Args:
        offsets: The points, less their mean.
        covariance: Their covariance.
        weights: They need not sum to one.
        phase: Where each quantile is read within its step, from 0 to 1. A uniform one leaves the
            map unbiased.

    Returns:
        The points' numbers in the curve's order, and the point on which each of those lands.
    """
    order, _ = Curve.through(covariance, len(weights)).sort(offsets)
    return order, order[systematic_ancestors(lax.stop_gradient(weights)[order], phase)]


def blur(
    offsets: Particles, covariance: Covariance, times_before: Index | int, key: Key
) -> Particles:
    """Part the points that landed together, by trading a share of their spread for fresh noise.

    The share is Silverman's, and doubles each time in one bin: a likelihood that needs many stages
    lies beyond the particles, where only a Gaussian's tail reaches.
    """
    dim, count = offsets.shape
    share = jnp.minimum((4 / (count * (dim + 2))) ** (2 / (dim + 4)) * 2.0**times_before, 1)
    noise = mix_rows(safe_cholesky(covariance), jr.normal(key, offsets.shape, offsets.dtype))
    return (jnp.sqrt(1 - share) * offsets + jnp.sqrt(share) * noise).astype(offsets.dtype)
