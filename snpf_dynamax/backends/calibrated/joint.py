"""The update of the whole state by all the neurons together."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import lax

from snpf_dynamax.backends.calibrated.transport import (
    blur,
    match_covariance,
    match_quantiles,
    unbiased,
    weighted_moments,
)
from snpf_dynamax.backends.particles.resampling import pick
from snpf_dynamax.backends.particles.stages import (
    MAX_STAGES,
    MIN_SHARE,
    Weighting,
    largest_affordable,
)
from snpf_dynamax.backends.particles.statistics import effective_size, moments, normalize, unwrap
from snpf_dynamax.core.backend import Gaussian
from snpf_dynamax.core.loops import repeat_while
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import Geometry, System
from snpf_dynamax.core.types import Index, Key, Particles, PerParticle, Scalar

_GOLDEN_STEP = 0.618034  # between the stages' phases, which then never repeat


class Ensemble(NamedTuple):
    particles: Particles
    backlog: PerParticle
    """The log likelihood that is still too faint to move the particles for."""


class Mover(NamedTuple):
    """How one bin turns weights into moves."""

    shape_share: float
    """The power of the weights whose quantiles the particles follow. Their moments follow all."""
    move_below: float | None
    """The particles wait while this share of them is effective. If ``None``, they never wait."""
    phase: Scalar
    key: Key

    def move(
        self,
        system: Geometry,
        particles: Particles,
        weights: PerParticle,
        stage: Index | int = 0,
        is_last: Scalar | bool = True,
    ) -> Particles:
        """Equally weighted particles that stand for the weighted ones."""
        flat = unwrap(system, particles, weights)
        mean, covariance = weighted_moments(flat, weights)
        offsets = flat - mean[:, None]
        if self.shape_share:
            phase = (self.phase + stage * _GOLDEN_STEP) % 1
            _, sources = match_quantiles(offsets, covariance, weights**self.shape_share, phase)
            # They stay in the curve's order, where neighbours get opposite noise.
            landed, particles = pick(offsets, sources), pick(particles, sources)
            offsets = lax.cond(
                is_last,
                lambda: landed,
                lambda: blur(landed, covariance, stage, jr.fold_in(self.key, stage)),
            )
        return system.confine(mean[:, None] + match_covariance(offsets, covariance), particles)


class Update(NamedTuple):
    ensemble: Ensemble
    moments: Gaussian
    log_evidence: Scalar
    remaining: Scalar
    """The power of the likelihood that is not yet applied."""
    stages: Index


def update(system: System, observation: Observation, ensemble: Ensemble, mover: Mover) -> Update:
    """Apply one bin's likelihood, in stages if few particles would carry it."""
    dim, count = ensemble.particles.shape
    # As this share falls with the count, any bin at last takes one stage, which is exact.
    needed = min(MIN_SHARE * count, count ** (1 - mover.shape_share / 2))

    def advance(stage: Update) -> Update:
        particles, backlog = stage.ensemble
        log_likelihood = system.log_likelihood(particles, observation)
        weights, log_total = normalize(backlog + stage.remaining * log_likelihood)
        size = effective_size(weights)

        def in_part() -> Weighting:
            least = MIN_SHARE * effective_size(normalize(backlog)[0])
            return largest_affordable(log_likelihood, stage.remaining, least, backlog)

        whole = Weighting(weights, log_total, stage.remaining)
        weights, log_total, power = lax.cond(size >= needed, lambda: whole, in_part)
        log_evidence, remaining = log_total - jnp.log(count), stage.remaining - power

        def move() -> Ensemble:
            moved = mover.move(system, particles, weights, stage.stages, remaining <= 0)
            return Ensemble(moved, jnp.zeros_like(backlog))

        def wait() -> Ensemble:
            # Its exponential keeps a mean of one, so that the next bin's total is its evidence.
            return Ensemble(particles, backlog + power * log_likelihood - log_evidence)

        if mover.move_below is None:
            ensemble = move()
        else:
            ensemble = lax.cond(size < max(mover.move_below * count, needed), move, wait)
        mean, covariance = moments(system, particles, weights)
        return Update(
            ensemble,
            Gaussian(mean, unbiased(covariance, weights)),
            stage.log_evidence + log_evidence,
            remaining,
            stage.stages + 1,
        )

    zero = jnp.zeros((), system.dtype)
    blank = Gaussian(jnp.zeros(dim, system.dtype), jnp.zeros((dim, dim), system.dtype))
    return repeat_while(
        lambda stage: stage.remaining > 0,
        advance,
        Update(ensemble, blank, zero, zero + 1, jnp.zeros((), jnp.int32)),
        MAX_STAGES,
        system.differentiable,
        runs_once=True,
    )
