"""Applying a sharp likelihood in stages, so that many points carry each stage."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.backends.particles.statistics import effective_size, normalize

MAX_STAGES = 16  # each narrows the points about threefold, so these reach float32's limit
# The shares of the remaining power that a stage may take. All are tried at once, so they are few.
_FRACTIONS = 2.0 ** -np.array([0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 22])


class Weighting(NamedTuple):
    """The weights of one stage."""

    weights: Float[Array, "... points"]
    log_total: Float[Array, "..."]
    """The log of their sum before normalising."""
    power: Float[Array, "..."]
    """The power of the likelihood that they apply."""


def affordable_weights(
    log_likelihood: Float[Array, "... points"],
    remaining: Float[Array, "..."],
    min_share: float,
    log_prior: Float[Array, " points"] | None = None,
) -> Weighting:
    """Weights for the largest power of a likelihood that keeps enough points effective.

    Args:
        log_likelihood: At each point. Leading axes are staged separately.
        remaining: The power that is still to be applied.
        min_share: The effective sample size to keep, as a share of the size before.
        log_prior: The points' own normalised log weights, if they are not equal.
    """
    if log_prior is None:
        needed = jnp.asarray(min_share * log_likelihood.shape[-1])
    else:
        needed = min_share * effective_size(jnp.exp(log_prior))
    prior = 0 if log_prior is None else log_prior

    def weigh(power: Array) -> Weighting:
        return Weighting(*normalize(power[..., None] * log_likelihood + prior), power)

    def largest_affordable() -> Weighting:
        powers = jnp.multiply.outer(jnp.asarray(_FRACTIONS, remaining.dtype), remaining)
        below_peak = lax.stop_gradient(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
        weights = jnp.exp(powers[..., None] * below_peak + prior)
        ones = jnp.ones(weights.shape[-1], weights.dtype)  # a product is quicker than a sum
        affordable = (weights @ ones) ** 2 > needed * (weights**2 @ ones)
        return weigh(jnp.where(affordable, powers, powers[-1]).max(axis=0))

    whole = weigh(remaining)
    suffices = jnp.all(effective_size(whole.weights) >= needed)
    return lax.cond(suffices, lambda: whole, largest_affordable)
