"""What the particle backends share: noise, moments and the link to the previous bin."""

from abc import ABC
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax._linalg import inner_products, mix_rows, solve_covariance
from snpf_dynamax._types import Covariance, Key, Particles, PerParticle, Scalar, State
from snpf_dynamax.inference.protocol import Backend, Estimate, Link, System

MAX_PARTICLES = 10**7
_SHARE_NOISE_FROM = 256
_SHARERS = 4
_STRIDE = 32  # between sharers: far enough to vectorise, near enough to be on one device


@dataclass(frozen=True, eq=False)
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

    def init(self, system: System, key: Key) -> Any:
        return system.sample_initial(key, self.num_particles)

    def draw(self, system: System, key: Key) -> Any:
        return system.spread(
            standard_noise(key, system.noise_dim, self.num_particles, system.dtype)
        )

    def sample(self, system: System, state: Any, last: Estimate, key: Key, count: int) -> Particles:
        return jr.choice(key, state, (count,), axis=1)


class UnweightedBackend(ParticleBackend, ABC):
    """A backend whose particles always have equal weights."""

    def draw(self, system: System, key: Key) -> Any:
        """Centred noise, which spreads the ensemble and leaves its mean alone."""
        noise = super().draw(system, key)
        return noise - noise.mean(axis=1, keepdims=True)


def standard_noise(key: Key, rows: int, count: int, dtype: Any) -> Float[Array, "rows count"]:
    """Uncorrelated standard normal noise for ``count`` particles.

    Random numbers are a large part of a step's cost, so in a large ensemble each one serves several
    particles, with independent signs. Every particle's own noise stays exactly what the model
    says, which is all that an unbiased likelihood needs.
    """
    if count < _SHARE_NOISE_FROM:
        return jr.normal(key, (rows, count), dtype)
    bits = jr.bits(key, (rows, -(-count // (_SHARERS * _STRIDE)), _STRIDE), jnp.uint32)
    # The high 23 bits give the size, and the low bits give the signs.
    sizes = 2**0.5 * lax.erf_inv(((bits >> 9).astype(dtype) + 0.5) * 2.0**-23)
    signed = [jnp.where((bits >> sharer) & 1, -sizes, sizes) for sharer in range(_SHARERS)]
    return jnp.concatenate(signed, axis=2).reshape(rows, -1)[:, :count]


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
    return values @ (jnp.full_like(values[0], 1 / values.shape[1]) if weights is None else weights)


def outer_average(left: Particles, right: Particles, weights: PerParticle | None) -> Covariance:
    """The mean of ``left rightᵀ``."""
    if weights is None:
        return inner_products(left, right) / left.shape[-1]
    return inner_products(left * weights, right)


def center(
    system: System, states: Particles, weights: PerParticle | None = None
) -> tuple[State, Particles]:
    """The mean and each particle's deviation from it, with any angle laid out flat."""
    states = unwrap(system, states, weights)
    mean = average(states, weights)
    return mean, states - mean[:, None]


def unwrap(system: System, states: Particles, weights: PerParticle | None) -> Particles:
    """States with any angle cut open opposite its weighted circular mean."""
    if not system.periodic:
        return states
    anchor = lax.stop_gradient(_circular_mean(states, weights))[:, None]
    return anchor + system.wrap(states - anchor)


def _circular_mean(states: Particles, weights: PerParticle | None) -> State:
    sine, cosine = average(jnp.stack([jnp.sin(states[0]), jnp.cos(states[0])]), weights)
    return average(states, weights).at[0].set(jnp.arctan2(sine, cosine))


def moments(
    system: System, states: Particles, weights: PerParticle | None = None
) -> tuple[State, Covariance]:
    """The mean and covariance. For an angle: the circular mean, and the spread around it."""
    mean = _circular_mean(states, weights) if system.periodic else average(states, weights)
    deviations = system.wrap(states - mean[:, None])
    return mean, outer_average(deviations, deviations, weights)


def link_between(
    system: System,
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
