"""A cached update for silent bins, which holds while the particles have hardly moved."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from snpf_dynamax.backends.particles.statistics import average, center
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Particles, PerNeuron, Scalar, State

_LEEWAY = 0.1  # of the spread; a smooth move is then a few percent out of date
_MOST_STRETCH = 0.05  # of the spread; the gain goes with its square, or a higher power


class SilentUpdate(NamedTuple):
    """What the latest full update did, and where it holds."""

    moves: Particles
    log_evidence: Scalar
    seconds: PerNeuron
    anchors: Float[Array, "rate_dim particles"]
    deviations: Float[Array, "rate_dim particles"]
    """Of the anchors from their mean."""
    leeway: Float[Array, " rate_dim"]
    """The mean square distance from the anchors at which it lapses. Zero if it never held."""

    @classmethod
    def lapsed(cls, system: System, particles: Particles) -> Self:
        blank = jnp.zeros_like(particles)
        read = blank[: system.rate_dim]
        seconds = jnp.zeros(system.num_neurons, blank.dtype)
        return cls(blank, blank[0, 0], seconds, read, read, read[:, 0])

    def renewed(
        self,
        system: System,
        observation: Observation,
        predicted: Particles,
        moves: Particles,
        smooth_within: State,
        log_evidence: Scalar,
    ) -> "SilentUpdate":
        dim = len(self.leeway)
        leeway = jnp.where(observation.counts.any(), 0, (_LEEWAY * smooth_within[:dim]) ** 2)
        anchors, deviations = predicted[:dim], center(system, predicted[:dim])[1]
        return SilentUpdate(moves, log_evidence, observation.seconds, anchors, deviations, leeway)

    def holds(
        self, system: System, observation: Observation, predicted: Particles
    ) -> Bool[Array, ""]:
        strayed = system.wrap(predicted[: len(self.leeway)] - self.anchors)
        is_alike = jnp.all((observation.counts == 0) & (observation.seconds == self.seconds))
        stretch = jnp.abs(average(strayed * self.deviations, None))
        used = average(strayed**2, None) + _LEEWAY**2 / _MOST_STRETCH * stretch
        return is_alike & jnp.all(used < self.leeway)
