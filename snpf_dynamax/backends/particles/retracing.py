"""Sampling a particle filter's paths backward in time, with no transition density.

Backward sampling needs the previous state given this one. The filter's own steps are draws of that
pair, so a path borrows the step of a particle that ended beside it, and a regression makes up for
the gap between the two. That holds for walls, jumps and coordinates without noise alike.
"""

from math import ceil
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax

from snpf_dynamax.backends.particles.curve import laid_out
from snpf_dynamax.backends.particles.resampling import pick, systematic_ancestors
from snpf_dynamax.core.backend import Cloud, Link
from snpf_dynamax.core.linalg import mix_rows
from snpf_dynamax.core.system import Geometry
from snpf_dynamax.core.types import Covariance, Key, Particles, PerParticle

MOST_STEPS = 2**13  # kept of each bin; a chunk of them then takes about 150 MB
_NEIGHBOURS = 4  # on the curve, of which a path takes any; with one, paths would never part
_RIVALS = 16  # on the curve, among which weights decide who lends


class Steps(NamedTuple):
    """The particles' steps into one bin."""

    before: Particles
    after: Particles
    weights: PerParticle
    gain: Covariance
    """The slope of ``before`` on ``after``."""

    @classmethod
    def from_particles(cls, origins: Particles, predicted: Cloud, link: Link) -> Self:
        after, weights = predicted
        weights = jnp.ones_like(after[0]) if weights is None else weights
        stride = ceil(len(weights) / MOST_STEPS)
        kept = weights[::stride] + jnp.finfo(weights.dtype).tiny
        return cls(origins[:, ::stride], after[:, ::stride], kept / kept.sum(), link.gain)

    def starts(self, count: int, key: Key) -> Particles:
        """``count`` draws from the previous bin's posterior."""
        phase = jr.uniform(key, (), self.weights.dtype)
        return pick(
            self.before, systematic_ancestors(lax.stop_gradient(self.weights), phase, count)
        )

    def retrace(self, system: Geometry, points: Particles, key: Key) -> Particles:
        """For each of these states in this bin, a draw of the state in the previous bin."""
        count, (phase_key, choice_key) = len(self.weights), jr.split(key)
        curve, middle, offsets = laid_out(system, self.after)
        order, places = curve.sort(offsets)
        phase = jr.uniform(phase_key, (), points.dtype)
        weights = _among_neighbours(lax.stop_gradient(self.weights)[order])
        equally_likely = systematic_ancestors(weights, phase)
        ranks = jnp.searchsorted(
            places[equally_likely], curve.places(system.wrap(points - middle[:, None]))
        )
        ranks += jr.bits(choice_key, ranks.shape, jnp.uint8) % _NEIGHBOURS
        lenders = order[equally_likely[jnp.clip(ranks - _NEIGHBOURS // 2, 0, count - 1)]]
        gaps = system.wrap(points - pick(self.after, lenders))
        origins = pick(self.before, lenders)
        return system.confine(origins + mix_rows(self.gain, gaps), origins)


def _among_neighbours(weights: PerParticle) -> PerParticle:
    """Ordered weights, each over its neighbours' mean. Paths in a faint place need lenders too."""
    groups = np.arange(len(weights)) // _RIVALS
    sizes = np.bincount(groups).astype(weights.dtype)
    weights += jnp.finfo(weights.dtype).tiny
    totals = jax.ops.segment_sum(weights, groups, len(sizes), indices_are_sorted=True)
    return weights / totals[groups] * sizes[groups]
