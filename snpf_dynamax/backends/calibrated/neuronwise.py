"""The update for more coordinates than the particles can fill: each neuron along one direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from snpf_dynamax.backends.particles.stages import MAX_STAGES, MIN_SHARE, affordable_weights
from snpf_dynamax.backends.particles.statistics import average, center
from snpf_dynamax.core import poisson
from snpf_dynamax.core.cholesky import invert_lower
from snpf_dynamax.core.linalg import safe_cholesky, solve_factored
from snpf_dynamax.core.loops import repeat_while
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import Geometry, System
from snpf_dynamax.core.types import Covariance, Noise, Particles, PerNeuron, Scalar, State

# The share of a log rate's variance that is linear in the state. Between these a neuron passes
# from the joint weights, which see any shape, to its own.
_CURVED, _STRAIGHT = 0.5, 0.8
_LEAST_LOG_RATE = -60.0  # lower ones make no difference, and their squares would overflow
_TINY = 1e-12  # keeps a neuron that is flat over the ensemble from dividing by zero
_LEAST_VARIANCE = 1e-3  # of the one before a stage; its many effective particles leave more


class Update(NamedTuple):
    particles: Particles
    applied: PerNeuron
    """The power of each neuron's likelihood that the particles have followed."""
    log_evidence: Scalar


class _Stage(NamedTuple):
    update: Update
    remaining: PerNeuron


def fewest_particles(dim: int) -> int:
    """How many it takes to estimate a covariance, with some freedom to spare for the noise."""
    return dim + dim // 4 + 3


def _whiten(system: Geometry, particles: Particles) -> tuple[Covariance, Particles]:
    """The ensemble's Cholesky factor, and its deviations in those units."""
    _, deviations = center(system, particles)
    factor = safe_cholesky(deviations @ deviations.T / (deviations.shape[1] - 1))
    return factor, invert_lower(factor) @ deviations


def decorrelated(system: Geometry, noise: Noise, particles: Particles) -> Noise:
    """Noise without its chance correlation with the particles, which would corrupt their spread."""
    _, white = _whiten(system, particles)
    freedom = particles.shape[1] - 1
    unrelated = noise - (noise @ white.T / freedom) @ white
    return unrelated * (freedom / (freedom - len(white))) ** 0.5


def update(system: System, observation: Observation, particles: Particles, power: float) -> Update:
    """Apply up to ``power`` of the likelihood of each neuron whose log rate is nearly linear."""
    count = particles.shape[1]

    def advance(stage: _Stage) -> _Stage:
        particles, applied, log_evidence = stage.update
        factor, white = _whiten(system, particles)
        log_rates = system.log_rates(particles, observation.inputs)
        directions, straightness = _directions(log_rates, white)
        remaining = jnp.where(applied.any(), stage.remaining, stage.remaining * straightness)
        terms = poisson.by_neuron(observation, log_rates)
        weights, log_totals, powers = affordable_weights(terms, remaining, MIN_SHARE)
        means, variances = _moments_along(directions @ white, weights)
        shift, covariance, overlap = _combine(directions, means, variances)
        stretch = safe_cholesky(covariance) - jnp.eye(len(shift), dtype=shift.dtype)
        moved = particles + (factor @ shift)[:, None] + (factor @ stretch) @ white
        log_evidence += jnp.sum(log_totals - jnp.log(count)) + overlap
        moved = system.confine(moved, particles)
        return _Stage(Update(moved, applied + powers, log_evidence), remaining - powers)

    nothing = jnp.zeros(system.num_neurons, system.dtype)
    start = _Stage(Update(particles, nothing, jnp.zeros((), system.dtype)), nothing + power)
    return repeat_while(
        lambda stage: jnp.any(stage.remaining > 0),
        advance,
        start,
        MAX_STAGES,
        system.differentiable,
        runs_once=True,
    ).update


def _directions(
    log_rates: Float[Array, "neurons particles"], white: Particles
) -> tuple[Float[Array, "neurons dim"], PerNeuron]:
    """The unit vector along which each log rate grows, and from 0 to 1 how far that tells all."""
    dim, count = white.shape
    log_rates = jnp.maximum(log_rates, _LEAST_LOG_RATE)
    centred = log_rates - average(log_rates, None)[:, None]
    slopes = centred @ white.T / (count - 1)
    linear = (slopes**2).sum(axis=1) + _TINY
    whole = average(centred**2, None) * count / (count - 1) + _TINY
    explained = 1 - (1 - linear / whole) * (count - 1) / (count - 1 - dim)  # less what chance does
    straightness = jnp.clip((explained - _CURVED) / (_STRAIGHT - _CURVED), 0, 1)
    return slopes / jnp.sqrt(linear)[:, None], straightness


def _moments_along(
    lengths: Float[Array, "neurons particles"], weights: Float[Array, "neurons particles"]
) -> tuple[PerNeuron, PerNeuron]:
    """Each row's weighted mean, and its weighted variance as a share of its plain one."""
    ones = jnp.ones_like(lengths[0])  # a product is quicker than a sum
    means = (weights * lengths) @ ones
    freedom = jnp.maximum(1 - weights**2 @ ones, 0.25)
    after = (weights * (lengths - means[:, None]) ** 2) @ ones / freedom
    before = lengths**2 @ ones / (len(ones) - 1)
    return means, jnp.maximum((after + _TINY) / (before + _TINY), _LEAST_VARIANCE)


def _combine(
    directions: Float[Array, "neurons dim"], means: PerNeuron, variances: PerNeuron
) -> tuple[State, Covariance, Scalar]:
    """Multiply a standard normal by the Gaussian factor that gives each neuron's own moments.

    Returns:
        The mean, the covariance, and the log evidence beyond the sum of the neurons' own.
    """
    narrowed, widening = jnp.minimum(variances, 1), jnp.maximum(variances - 1, 0)
    identity = jnp.eye(directions.shape[1], dtype=means.dtype)
    root = safe_cholesky(identity + (directions.T * (1 / narrowed - 1)) @ directions)
    covariance = solve_factored(root, identity)
    pull = (means / narrowed) @ directions
    shift = covariance @ pull
    together = pull @ shift / 2 - jnp.log(jnp.diag(root)).sum()
    apart = jnp.sum(means**2 / narrowed + jnp.log(narrowed)) / 2
    # Negative precisions could add up to no Gaussian at all, so widening is added as a variance.
    carried = directions @ covariance
    return shift, covariance + (carried.T * widening) @ carried, together - apart
