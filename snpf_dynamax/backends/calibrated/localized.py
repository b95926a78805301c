"""The update of blocks of coordinates, each from the neurons that bear on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from snpf_dynamax.backends.calibrated.transport import (
    match_covariance,
    match_quantiles,
    weighted_moments,
)
from snpf_dynamax.backends.particles.locality import Blocks
from snpf_dynamax.backends.particles.resampling import pick
from snpf_dynamax.backends.particles.stages import MAX_STAGES, MIN_SHARE, affordable_weights
from snpf_dynamax.backends.particles.statistics import center
from snpf_dynamax.core import poisson
from snpf_dynamax.core.backend import Gaussian
from snpf_dynamax.core.loops import repeat_while
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Particles, PerParticle


class Update(NamedTuple):
    particles: Particles
    moments: Gaussian
    remaining: Float[Array, " blocks"]
    """The power of each block's likelihood that is not yet applied."""


def update(
    system: System,
    observation: Observation,
    blocks: Blocks,
    particles: Particles,
    shape_share: float,
    phases: Float[Array, " blocks"],
) -> Update:
    """Match each block's moments and, for ``shape_share`` of the likelihood, its quantiles."""

    def move_block(
        points: Particles, weights: PerParticle, is_last: Array, phase: Array
    ) -> tuple[Particles, Gaussian]:
        mean, covariance = weighted_moments(points, weights)
        if shape_share:
            offsets = points - mean[:, None]
            order, sources = match_quantiles(offsets, covariance, weights**shape_share, phase)
            # Each particle keeps its rank, and so its relation to the other blocks.
            landed = pick(points, jnp.zeros_like(order).at[order].set(sources))
            points = jnp.where(is_last, landed, points)
        return mean[:, None] + match_covariance(points, covariance), Gaussian(mean, covariance)

    def advance(stage: Update) -> Update:
        log_rates = system.log_rates(stage.particles, observation.inputs)
        log_likelihood = blocks.bearing @ poisson.by_neuron(observation, log_rates)
        weights, _, power = affordable_weights(log_likelihood, stage.remaining, MIN_SHARE)
        mean, deviations = center(system, stage.particles)
        remaining = stage.remaining - power
        moved, (shifts, covariances) = jax.vmap(move_block)(
            blocks.split(deviations), weights, remaining <= 0, phases
        )
        return Update(
            system.confine(mean[:, None] + blocks.join(moved), stage.particles),
            Gaussian(mean + blocks.join(shifts), blocks.block_diagonal(covariances)),
            remaining,
        )

    blank = Gaussian(jnp.zeros_like(particles[:, 0]), jnp.diag(jnp.zeros_like(particles[:, 0])))
    return repeat_while(
        lambda stage: jnp.any(stage.remaining > 0),
        advance,
        Update(particles, blank, jnp.ones_like(phases)),
        MAX_STAGES,
        system.differentiable,
        runs_once=True,
    )
