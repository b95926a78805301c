"""Applying a sharp likelihood in stages, so that many points carry each stage."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.backends.particles.statistics import effective_size, normalize
from snpf_dynamax.core.linalg import largest
from snpf_dynamax.core.warnings import ApproximationWarning, warn

MAX_STAGES = 16  # each narrows the points about threefold, so these reach float32's limit
MIN_SHARE = 0.3  # of the particles, effective in every stage; with fewer the moments are noisy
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

    whole = _weigh(log_likelihood, remaining, prior)
    suffices = jnp.all(effective_size(whole.weights) >= needed)
    return lax.cond(
        suffices,
        lambda: whole,
        lambda: largest_affordable(log_likelihood, remaining, needed, prior),
    )


def _weigh(log_likelihood: Array, power: Array, log_prior: Array | float) -> Weighting:
    return Weighting(*normalize(power[..., None] * log_likelihood + log_prior), power)


def largest_affordable(
    log_likelihood: Float[Array, "... points"],
    remaining: Float[Array, "..."],
    needed: Array,
    log_prior: Float[Array, " points"] | float,
) -> Weighting:
    """Search for the largest power that leaves an effective sample size of ``needed``."""
    powers = jnp.multiply.outer(jnp.asarray(_FRACTIONS, remaining.dtype), remaining)
    below_peak = lax.stop_gradient(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
    weights = jnp.exp(powers[..., None] * below_peak + log_prior)
    ones = jnp.ones(weights.shape[-1], weights.dtype)  # a product is quicker than a sum
    affordable = (weights @ ones) ** 2 > needed * (weights**2 @ ones)
    return _weigh(log_likelihood, largest(jnp.where(affordable, powers, powers[-1])), log_prior)


def warn_of_unused_likelihood(backend: object, unused: Float[np.ndarray, " bins"]) -> None:
    """Say so if some bins' stages ran out."""
    bins = np.flatnonzero(unused > 0)
    if len(bins):
        warn(
            f"in {len(bins):,} of {len(unused):,} bins, first bin {bins[0]}, the spikes lay so far "
            f"from the particles that {type(backend).__name__} left up to {unused.max():.0%} of "
            "their likelihood unused; check those counts and the model's start, or use shorter "
            "bins or Jumping dynamics",
            ApproximationWarning,
        )
