"""The calibrated neural particle filter: equal weights, no resampling, and the right spread."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from snpf_dynamax.backends.calibrated.transport import (
    match_covariance,
    match_shape,
    weighted_moments,
)
from snpf_dynamax.backends.particles.base import UnweightedBackend
from snpf_dynamax.backends.particles.locality import Blocks, checked_localize, find_blocks
from snpf_dynamax.backends.particles.stages import MAX_STAGES, affordable_weights
from snpf_dynamax.backends.particles.statistics import (
    average,
    center,
    link_between,
    neuronwise_evidence,
    normalize,
    unwrap,
)
from snpf_dynamax.core import poisson
from snpf_dynamax.core.backend import Cloud, Estimate
from snpf_dynamax.core.loops import repeat_while
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Covariance, Key, Noise, Particles, PerParticle, Scalar, State

_MIN_SHARE = 0.3  # of the particles, effective in every stage; with fewer the moments are noisy
# The variance of the log likelihood that the shape may lag by. The map costs several plain steps.
_RESHAPE_AT = 0.2**2
_RESHAPE_FROM = 256  # particles; fewer cannot fill a histogram
_RESHAPE_DIMS = 4  # in more, a few directions say little of the shape
_MAX_BEND = 0.02  # so that one map widens the covariance by a fifth at most
_GOLDEN_TURN = 0.618034 * jnp.pi / 2  # successive directions then never line up
# The quantile map sees a few directions of a shape that is wrong in all. The ensemble is widened by
# this multiple of the bend that it did see, which is nil for a Gaussian posterior.
_UNSEEN_BEND = 10.0


class Ensemble(NamedTuple):
    particles: Particles
    backlog: PerParticle
    """The log likelihood that the moments have followed and the shape has not."""


class _Stage(NamedTuple):
    ensemble: Ensemble
    remaining: Array
    """The power of the likelihood that is not yet applied; one for each block."""
    log_evidence: Scalar
    mean: State
    covariance: Covariance


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedNPF(UnweightedBackend):
    """An unweighted filter whose error bars can be trusted. It is the default backend.

    In each bin an affine map moves the particles onto the mean and covariance that the bin's
    likelihood gives them, in several stages if few particles would carry it. Now and then
    a quantile map bends the ensemble to the posterior's shape as well. ``docs/calibrated.md``
    derives it, and says when it fails.

    Args:
        num_particles: The number of particles.
        localize: Update each block of coordinates only from the neurons that bear on it. ``True``
            takes that structure from the model. A ``(state_dim, neurons)`` array of values from
            0 to 1 gives it by hand.
        reshape: Use the quantile map. It acts with 256 particles or more, rates of at most four
            coordinates, and no localisation. Without it, gradients are less noisy.

    Example:
        Three spikes of the field at 1.67 bring the estimate there.

        >>> import numpy as np, snpf_dynamax as sd
        >>> model, counts = sd.scenarios.place_cells_1d(), np.eye(10)[[7, 7, 7]]
        >>> found = model.filter(model.initialize()[0], counts, backend=sd.CalibratedNPF())
        >>> bool(abs(found.filtered_means[-1, 0] - 1.67) < 0.2)
        True

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains.
    """

    localize: ArrayLike = False
    reshape: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "localize", checked_localize(self.localize))

    def init(self, system: System, key: Key) -> Ensemble:
        particles = super().init(system, key)
        return Ensemble(particles, jnp.zeros_like(particles[0]))

    def step(
        self, system: System, state: Ensemble, observation: Observation, noise: Noise
    ) -> tuple[Ensemble, Estimate]:
        predicted = system.move(state.particles, noise, observation)
        blocks, dim = find_blocks(system, self.localize), system.state_dim
        if blocks is None:
            advance = partial(self._whole_stage, system, observation)
            power, log_evidence = jnp.ones((), system.dtype), jnp.zeros((), system.dtype)
        else:
            advance = partial(_block_stage, system, observation, blocks)
            power = jnp.ones(len(blocks.members), system.dtype)
            terms = poisson.by_neuron(observation, system.log_rates(predicted, observation.inputs))
            log_evidence = neuronwise_evidence(terms)
        blank = jnp.zeros(dim, system.dtype), jnp.zeros((dim, dim), system.dtype)
        stage = _Stage(Ensemble(predicted, state.backlog), power, log_evidence, *blank)
        stages = MAX_STAGES
        if system.differentiable:  # the first stage's derivative is cheaper outside the loop
            stage, stages = advance(stage), stages - 1
        stage = repeat_while(
            lambda stage: jnp.any(stage.remaining > 0),
            advance,
            stage,
            stages,
            system.differentiable,
        )
        related = None if blocks is None else blocks.related()
        return stage.ensemble, Estimate(
            stage.mean,
            stage.covariance,
            stage.log_evidence,
            predicted=Cloud(predicted),
            particles=Cloud(stage.ensemble.particles),
            link=link_between(system, state.particles, predicted, blocks=related),
            diagnostics={"unused_likelihood": stage.remaining.max()},
        )

    def _whole_stage(self, system: System, observation: Observation, stage: _Stage) -> _Stage:
        particles, backlog = stage.ensemble
        log_likelihood = system.log_likelihood(particles, observation)
        weights, log_total, power = affordable_weights(log_likelihood, stage.remaining, _MIN_SHARE)
        flat = unwrap(system, particles, weights)
        mean = average(flat, None)
        deviations = flat - mean[:, None]
        shift, covariance = weighted_moments(deviations, weights)
        enough = self.num_particles >= _RESHAPE_FROM and system.rate_dim <= _RESHAPE_DIMS
        if self.reshape and enough:
            backlog += power * log_likelihood - log_total + jnp.log(self.num_particles)

            def reshape() -> tuple[Particles, Scalar, PerParticle]:
                angle = (observation.index % 1024 + stage.remaining) * _GOLDEN_TURN
                bent = match_shape(deviations, normalize(backlog)[0], system.rate_dim, angle)
                return *bent, jnp.zeros_like(backlog)

            due = backlog @ backlog > _RESHAPE_AT * self.num_particles
            unchanged = deviations, jnp.zeros((), system.dtype), backlog
            deviations, bend, backlog = lax.cond(due, reshape, lambda: unchanged)
            covariance *= 1 + _UNSEEN_BEND * jnp.minimum(bend, _MAX_BEND)
        moved = (mean + shift)[:, None] + match_covariance(deviations, covariance)
        return _Stage(
            Ensemble(system.confine(moved, particles), backlog),
            stage.remaining - power,
            stage.log_evidence + log_total - jnp.log(self.num_particles),
            mean + shift,
            covariance,
        )

    def sample(
        self, system: System, state: Ensemble, last: Estimate, key: Key, count: int
    ) -> Particles:
        return super().sample(system, state.particles, last, key, count)


def _block_stage(system: System, observation: Observation, blocks: Blocks, stage: _Stage) -> _Stage:
    particles, backlog = stage.ensemble
    terms = poisson.by_neuron(observation, system.log_rates(particles, observation.inputs))
    weights, _, power = affordable_weights(blocks.bearing @ terms, stage.remaining, _MIN_SHARE)
    mean, deviations = center(system, particles)
    parts = blocks.split(deviations)
    shifts, covariances = jax.vmap(weighted_moments)(parts, weights)
    mean += blocks.join(shifts)
    moved = mean[:, None] + blocks.join(jax.vmap(match_covariance)(parts, covariances))
    return _Stage(
        Ensemble(system.confine(moved, particles), backlog),
        stage.remaining - power,
        stage.log_evidence,
        mean,
        blocks.block_diagonal(covariances),
    )
