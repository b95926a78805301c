"""The filter under the particle smoother, which keeps particles in unlikely places.

Later spikes can show that a faint peak, or a crossing between two, was the truth. A filter spends
few particles there. This one samples from a defensive mixture: each cell of space gets a number of
particles that grows only as a root of its probability, and weights make up the difference.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax

from snpf_dynamax.backends.calibrated import joint
from snpf_dynamax.backends.calibrated.joint import Ensemble, Mover
from snpf_dynamax.backends.calibrated.transport import match_covariance, weighted_moments
from snpf_dynamax.backends.particles.base import ParticleBackend, paired_noise
from snpf_dynamax.backends.particles.curve import laid_out
from snpf_dynamax.backends.particles.resampling import pick, systematic_ancestors
from snpf_dynamax.backends.particles.statistics import (
    effective_size,
    link_between,
    normalize,
    unwrap,
)
from snpf_dynamax.core.backend import Cloud, Estimate
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import Geometry, System
from snpf_dynamax.core.types import Key, Noise, Particles, PerParticle, Scalar

_ROOT = 0.4  # 1 is an ordinary filter, and 0 leaves too few particles on the main peak
_PER_CELL = 32  # particles on average; smaller cells would chase chance gaps
_FAINTEST = 1e-7  # a cell with less probability than this loses its particles
_EVERY = 4  # bins between resamplings, whose sort is most of a step's cost
_SUDDEN_LOSS = 3  # a bin that divides the effective size by this much does not wait


class _Draws(NamedTuple):
    steps: Noise
    phase: Scalar
    key: Key


@dataclass(frozen=True, eq=False, repr=False)
class DefensiveFilter(ParticleBackend):
    """A weighted filter. It takes a bin that says much in stages, as ``CalibratedNPF`` does."""

    def init(self, system: System, key: Key) -> Ensemble:
        particles = super().init(system, key)
        return Ensemble(particles, jnp.zeros_like(particles[0]))

    def draw(self, system: System, key: Key) -> _Draws:
        move_key, phase_key, spare_key = jr.split(key, 3)
        steps = paired_noise(move_key, system.noise_dim, self.num_particles, system.dtype)
        return _Draws(system.spread(steps), jr.uniform(phase_key, (), system.dtype), spare_key)

    def step(
        self, system: System, state: Ensemble, observation: Observation, noise: _Draws
    ) -> tuple[Ensemble, Estimate]:
        predicted = system.move(state.particles, noise.steps, observation)
        mover = Mover(shape_share=1.0, move_below=0.0, phase=noise.phase, key=noise.key)
        update = joint.update(system, observation, Ensemble(predicted, state.backlog), mover)
        prior_weights, weights = normalize(state.backlog)[0], normalize(update.ensemble.backlog)[0]
        is_sudden = _SUDDEN_LOSS * effective_size(weights) < effective_size(prior_weights)
        ensemble = lax.cond(
            is_sudden | (observation.index % _EVERY == 0),
            lambda: resample_defensively(system, update.ensemble.particles, weights, noise.phase),
            lambda: update.ensemble,
        )
        return ensemble, Estimate(
            *update.moments,
            update.log_evidence,
            predicted=Cloud(predicted, prior_weights),
            particles=Cloud(update.ensemble.particles, weights),
            link=link_between(system, state.particles, predicted, prior_weights),
            origins=state.particles,
        )


def resample_defensively(
    system: Geometry, particles: Particles, weights: PerParticle, phase: Scalar
) -> Ensemble:
    """The same distribution, with the faint cells drawn from more often than their due."""
    count, fixed = len(weights), lax.stop_gradient(weights)
    curve, _, offsets = laid_out(system, particles)
    order, places = curve.sort(offsets)
    cells, num_cells = curve.cells(places, count // _PER_CELL)
    masses = jax.ops.segment_sum(fixed[order], cells, num_cells, indices_are_sorted=True)
    shares = ((masses + _FAINTEST) ** (1 - _ROOT))[cells]
    ranks = systematic_ancestors(fixed[order] / shares, phase)
    sources, kept = order[ranks], shares[ranks] / shares[ranks].sum()
    flat = unwrap(system, particles, weights)
    mean, covariance = weighted_moments(flat, weights)
    moved = mean[:, None] + match_covariance(pick(flat, sources), covariance, kept)
    return Ensemble(system.confine(moved, pick(particles, sources)), jnp.log(count * kept))
