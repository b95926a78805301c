"""The base classes of particle backends, and their noise."""

from abc import ABC
from dataclasses import dataclass
from math import ceil
from numbers import Integral

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from snpf_dynamax.core.backend import Backend, Estimate
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Key, Particles

MAX_PARTICLES = 10**7  # a few working copies of that many fill a laptop's memory
_SHARE_NOISE_FROM = 256  # particles; for fewer, noise costs little and variety matters more
_SHARERS = 4  # more would save little, as the noise is then a small part of a step
_STRIDE = 32  # between sharers: far enough to vectorise, near enough to be on one device


@dataclass(frozen=True, eq=False, repr=False)
class ParticleBackend(Backend, ABC):
    """A backend that carries ``num_particles`` particles."""

    num_particles: int = 1000

    def __post_init__(self) -> None:
        count = self.num_particles
        if not isinstance(count, Integral) or not 2 <= count <= MAX_PARTICLES:
            raise ValueError(
                f"num_particles is {count!r}; give a whole number from 2 (one particle has no "
                f"spread) to {MAX_PARTICLES:,}"
            )

    def init(self, system: System, key: Key) -> PyTree:
        return system.sample_initial(key, self.num_particles)

    def draw(self, system: System, key: Key) -> PyTree:
        noise = standard_noise(key, system.noise_dim, self.num_particles, system.dtype)
        return system.spread(noise)

    def sample(
        self, system: System, state: PyTree, last: Estimate, key: Key, count: int
    ) -> Particles:
        return jr.choice(key, state, (count,), axis=1)


class UnweightedBackend(ParticleBackend, ABC):
    """A backend whose particles always have equal weights."""

    def draw(self, system: System, key: Key) -> PyTree:
        """Centred noise, which spreads the ensemble and leaves its mean alone."""
        noise = super().draw(system, key)
        return noise - noise.mean(axis=1, keepdims=True)


def standard_noise(
    key: Key, rows: int, count: int, dtype: DTypeLike, sharers: int = _SHARERS
) -> Float[Array, "rows count"]:
    """Uncorrelated standard normal noise for ``count`` particles.

    Random numbers are a large part of a step's cost, so in a large ensemble each one serves several
    particles, with independent signs. Every particle's own noise stays exactly what the model
    says, which is all that an unbiased likelihood needs.
    """
    if count < _SHARE_NOISE_FROM:
        return jr.normal(key, (rows, count), dtype)
    groups = ceil(count / (sharers * _STRIDE))
    bits = jr.bits(key, (rows, groups, _STRIDE), jnp.uint32)
    # The high 23 bits give the size, and the low bits give the signs.
    uniforms = ((bits >> 9).astype(dtype) + 0.5) * 2.0**-23
    sizes = 2**0.5 * lax.erf_inv(uniforms)
    signed = [jnp.where((bits >> sharer) & 1, -sizes, sizes) for sharer in range(sharers)]
    return jnp.concatenate(signed, axis=2).reshape(rows, -1)[:, :count]


def paired_noise(key: Key, rows: int, count: int, dtype: DTypeLike) -> Float[Array, "rows count"]:
    """Standard normal noise that is opposite for particles 0 and 1, 2 and 3, and so on."""
    # A pair shares its number too. With more sharers, rare jumps would come in fewer kinds.
    half = standard_noise(key, rows, ceil(count / 2), dtype, _SHARERS // 2)
    return jnp.stack([half, -half], axis=2).reshape(rows, -1)[:, :count]
