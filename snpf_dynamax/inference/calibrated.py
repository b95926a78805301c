"""The calibrated neural particle filter: equal weights, no resampling, and the right spread."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from snpf_dynamax._linalg import safe_cholesky
from snpf_dynamax._types import Covariance, Particles, PerParticle, State
from snpf_dynamax.inference.ensemble import (
    ParticleBackend,
    center,
    link_between,
    neuronwise_evidence,
    outer_average,
)
from snpf_dynamax.inference.locality import checked_localize, find_blocks, neuron_log_likelihoods
from snpf_dynamax.inference.protocol import Cloud, Estimate, Observation, System
from snpf_dynamax.inference.tempering import MAX_STAGES, affordable_weights
from snpf_dynamax.inference.loops import repeat_while

import os
_MIN_SHARE = float(os.environ.get("SH", 0.3))
_RIDGE = float(os.environ.get("RI", 4))


class _Stage(NamedTuple):
    particles: Particles
    remaining: Array
    """The power of the likelihood that is not yet applied; one for each block."""
    log_evidence: Array
    mean: State
    covariance: Covariance


@dataclass(frozen=True, eq=False)
class CalibratedNPF(ParticleBackend):
    """An unweighted filter whose error bars can be trusted. It is the default backend.

    In each bin an affine map moves the particles onto the mean and covariance that the bin's
    likelihood gives them. A likelihood that few particles would carry is applied in several
    tempered stages. ``docs/calibrated.md`` derives it, and says when it fails.

    Args:
        num_particles: The number of particles.
        localize: Update each block of coordinates only from the neurons that bear on it. ``True``
            takes that structure from the model. A ``(state_dim, neurons)`` array of values from
            0 to 1 gives it by hand.
    """

    localize: Any = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "localize", checked_localize(self.localize))

    def step(
        self, system: System, state: Particles, observation: Observation, noise: Any
    ) -> tuple[Particles, Estimate]:
        predicted = system.move(state, noise, observation)
        blocks = find_blocks(system, self.localize)

        def whole_stage(stage: _Stage) -> _Stage:
            log_likelihood = system.log_likelihood(stage.particles, observation)
            weights, log_total, power = affordable_weights(
                log_likelihood, stage.remaining, _MIN_SHARE
            )
            moved, mean, covariance = _transport(system, stage.particles, weights)
            return _Stage(
                system.confine(moved, stage.particles),
                stage.remaining - power,
                stage.log_evidence + log_total - jnp.log(self.num_particles),
                mean,
                covariance,
            )

        def block_stage(stage: _Stage) -> _Stage:
            assert blocks is not None
            terms = neuron_log_likelihoods(system, stage.particles, observation)
            weights, _, power = affordable_weights(
                blocks.bearing @ terms, stage.remaining, _MIN_SHARE
            )
            transport = jax.vmap(lambda *part: _transport(system, *part))
            moved, means, covariances = transport(blocks.split(stage.particles), weights)
            return _Stage(
                system.confine(blocks.join(moved), stage.particles),
                stage.remaining - power,
                stage.log_evidence,
                blocks.join(means),
                blocks.block_diagonal(covariances),
            )

        advance: Callable[[_Stage], _Stage] = whole_stage if blocks is None else block_stage
        zero = jnp.zeros((), system.dtype)
        whole = jnp.ones(() if blocks is None else len(blocks.members), system.dtype)
        if blocks is not None:
            zero = neuronwise_evidence(neuron_log_likelihoods(system, predicted, observation))
        dim = system.state_dim
        blank = jnp.zeros(dim, system.dtype), jnp.zeros((dim, dim), system.dtype)
        stage = _Stage(predicted, whole, zero, *blank)
        if system.differentiable:
            stage = advance(stage)  # outside the loop, where its derivative is cheapest
        stage = repeat_while(
            lambda stage: jnp.any(stage.remaining > 0),
            advance,
            stage,
            MAX_STAGES - system.differentiable,
            system.differentiable,
        )
        return stage.particles, Estimate(
            stage.mean,
            stage.covariance,
            stage.log_evidence,
            predicted=Cloud(predicted),
            particles=Cloud(stage.particles),
            link=link_between(system, state, predicted, None, blocks and blocks.related()),
            diagnostics={"unused_likelihood": stage.remaining.max()},
        )


def _transport(
    system: System, particles: Particles, weights: PerParticle
) -> tuple[Particles, State, Covariance]:
    """Map particles affinely so that their plain moments become their weighted moments."""
    dim, count = particles.shape
    mean, deviations = center(system, particles)
    shift = deviations @ weights
    offsets = deviations - shift[:, None]
    before = outer_average(deviations, deviations, None)
    after = outer_average(offsets, offsets, weights)
    # With few particles for the dimension, sample correlations are noise that would collapse it.
    ridge = (_RIDGE * (dim - 1) / count) ** 2
    old, new = safe_cholesky(before, ridge), safe_cholesky(after, ridge)
    stretch: Float[Array, "dim dim"] = (
        new / old if dim == 1 else solve_triangular(old, new.T, lower=True, trans=1).T
    )
    mean += shift
    moved = stretch * deviations if dim == 1 else stretch @ deviations
    return mean[:, None] + moved, mean, after
