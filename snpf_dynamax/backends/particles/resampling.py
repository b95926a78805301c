"""Choosing particles in proportion to their weights."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from snpf_dynamax.core.types import Particles, PerParticle, Scalar


def systematic_ancestors(
    weights: PerParticle, offset: Scalar, count: int | None = None
) -> Int[Array, " count"]:
    """Systematic resampling in linear time: mark where each parent's children end, and count."""
    count = count or len(weights)
    cumulative = jnp.cumsum(weights)
    ends = jnp.ceil(cumulative * (count / cumulative[-1]) - offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


def pick(particles: Particles, numbers: Int[Array, " picked"]) -> Particles:
    """``particles[:, numbers]``, by a flat gather, which leaves the layout in memory as it is."""
    return particles.ravel()[particles.shape[1] * jnp.arange(len(particles))[:, None] + numbers]
