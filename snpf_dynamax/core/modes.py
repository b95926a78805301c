"""States whose last coordinate numbers a discrete mode."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from snpf_dynamax.core.types import Particles, PerParticle


def modes_of(states: Float[Array, "dim ..."], num_modes: int) -> Int[Array, "..."]:
    return jnp.clip(jnp.round(states[-1]), 0, num_modes - 1).astype(jnp.int32)


def mode_probabilities(
    num_modes: int, points: Particles, weights: PerParticle | None = None
) -> Float[Array, " modes"] | None:
    """The points' weight in each mode, or ``None`` if there are no modes."""
    if not num_modes:
        return None
    is_in = (modes_of(points, num_modes) == jnp.arange(num_modes)[:, None]).astype(points.dtype)
    return is_in.mean(axis=1) if weights is None else is_in @ weights
