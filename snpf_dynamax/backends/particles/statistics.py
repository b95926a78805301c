"""Weights, moments and regressions of an ensemble."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.core.backend import Gaussian, Link
from snpf_dynamax.core.linalg import inner_products, mix_rows, solve_covariance
from snpf_dynamax.core.system import Geometry
from snpf_dynamax.core.types import Covariance, Particles, PerParticle, Scalar, State


def normalize(log_weights: Float[Array, "... particles"]) -> tuple[Array, Float[Array, "..."]]:
    """Weights that sum to one, and the log of what they summed to."""
    peak = lax.stop_gradient(log_weights.max(axis=-1, keepdims=True))
    weights = jnp.exp(log_weights - peak)
    total = weights.sum(axis=-1, keepdims=True)
    return weights * (1 / total), (peak + jnp.log(total))[..., 0]


def effective_size(weights: Float[Array, "... particles"]) -> Scalar:
    """``1 / Σ w²``."""
    return 1 / (weights**2).sum(axis=-1)


def average(values: Float[Array, "rows particles"], weights: PerParticle | None) -> State:
    """Each row's mean."""
    if weights is None:
        weights = jnp.full_like(values[0], 1 / values.shape[1])
    return values @ weights  # XLA runs a product faster than a sum


def outer_average(left: Particles, right: Particles, weights: PerParticle | None) -> Covariance:
    """The mean of ``left rightᵀ``."""
    if weights is None:
        return inner_products(left, right) / left.shape[-1]
    return inner_products(left * weights, right)


def center(
    system: Geometry, states: Particles, weights: PerParticle | None = None
) -> tuple[State, Particles]:
    """The mean and each particle's deviation from it, with any angle laid out flat."""
    states = unwrap(system, states, weights)
    mean = average(states, weights)
    return mean, states - mean[:, None]


def unwrap(system: Geometry, states: Particles, weights: PerParticle | None) -> Particles:
    """States with any angle cut open opposite its weighted circular mean."""
    if not system.periodic:
        return states
    anchor = lax.stop_gradient(_circular_mean(states, weights))[:, None]
    return anchor + system.wrap(states - anchor)


def _circular_mean(states: Particles, weights: PerParticle | None) -> State:
    sine, cosine = average(jnp.stack([jnp.sin(states[0]), jnp.cos(states[0])]), weights)
    return average(states, weights).at[0].set(jnp.arctan2(sine, cosine))


def moments(system: Geometry, states: Particles, weights: PerParticle | None = None) -> Gaussian:
    """The mean and covariance. For an angle: the circular mean, and the spread around it."""
    mean = _circular_mean(states, weights) if system.periodic else average(states, weights)
    deviations = system.wrap(states - mean[:, None])
    return Gaussian(mean, outer_average(deviations, deviations, weights))


def link_between(
    system: Geometry,
    before: Particles,
    after: Particles,
    weights: PerParticle | None = None,
    blocks: Array | None = None,
) -> Link:
    """Regress the particles before the prior step on the same particles after it.

    ``blocks`` marks the pairs of coordinates that may be related; the others' sample covariance
    is only noise.
    """
    mean_before, early = center(system, before, weights)
    mean_after, late = center(system, after, weights)
    related = 1 if blocks is None else blocks
    # The change is small, so regressing it rather than the state keeps more digits.
    change = early - late
    spread = related * outer_average(late, late, weights)
    slope = solve_covariance(spread, related * outer_average(late, change, weights)).T
    residuals = change - mix_rows(slope, late)
    gain = jnp.eye(len(slope), dtype=slope.dtype) + slope
    residual = related * outer_average(residuals, residuals, weights)
    return Link(gain, mean_before, mean_after, residual)


def neuronwise_evidence(
    log_likelihoods: Float[Array, "neurons particles"], log_weights: Array | None = None
) -> Scalar:
    """The sum of each neuron's own log evidence.

    It treats the neurons as independent given the past, which is exact as bins grow short, and
    its variance does not grow with the dimension as the joint estimate's does.
    """
    if log_weights is None:
        log_weights = jnp.zeros_like(log_likelihoods[0])
    return jnp.sum(normalize(log_likelihoods + log_weights)[1] - normalize(log_weights)[1])
