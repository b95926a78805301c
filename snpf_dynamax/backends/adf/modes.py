"""A Gaussian for each mode of ``Switching`` dynamics: the interacting multiple model filter.

Before each step, mode ``j`` takes the mixture of the modes that it may have come from, collapsed to
one Gaussian. It then predicts and updates as a filter of its own.

Going back, the earlier mode depends on later spikes only through the next mode (Kim 1994). The
earlier state keeps its place in deviations from the collapsed Gaussian to the earlier mode's own.
If it kept its value, the collapse's extra spread would compound from bin to bin.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, Int

from snpf_dynamax.backends.adf.prediction import predict
from snpf_dynamax.backends.particles.statistics import normalize
from snpf_dynamax.core.backend import Cloud, Estimate, Gaussian, Link, Smoothed
from snpf_dynamax.core.cholesky import invert_lower
from snpf_dynamax.core.linalg import safe_cholesky
from snpf_dynamax.core.modes import modes_of
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.quadrature import nodes_for, place
from snpf_dynamax.core.system import Geometry, System
from snpf_dynamax.core.types import Index, Key, Particles, Scalar

ByMode = Float[Array, " modes"]

_FLOOR = 1e-12  # of a mode's probability, so that spikes can revive it


class Mixture(NamedTuple):
    """The state without its mode, in each mode."""

    gaussians: Gaussian
    probs: ByMode

    def with_modes(self) -> Gaussian:
        """Each Gaussian with its mode's number as a last coordinate."""
        means, covariances = self.gaussians
        numbers = jnp.arange(len(means), dtype=means.dtype)
        padded = jnp.pad(covariances, ((0, 0), (0, 1), (0, 1)))
        return Gaussian(jnp.column_stack([means, numbers]), padded)

    def moments(self, system: Geometry) -> Gaussian:
        return _collapse(system, self.with_modes(), self.probs)

    def cloud(self, system: System) -> Cloud:
        nodes, weights = nodes_for(system)
        means, covariances = self.with_modes()
        points = jax.vmap(place, (0, 0, None))(means, jax.vmap(safe_cholesky)(covariances), nodes)
        return Cloud(jnp.hstack(list(points)), jnp.outer(self.probs, weights).ravel())

    def sample(self, key: Key, count: int) -> Particles:
        mode_key, state_key = jr.split(key)
        modes = jr.choice(mode_key, len(self.probs), (count,), p=self.probs)
        shape = self.gaussians.mean.shape[1], count
        return self.place(jr.normal(state_key, shape, self.probs.dtype), modes)

    def place(self, deviations: Particles, modes: Int[Array, " particles"]) -> Particles:
        """Whole states, each so many deviations from its mode's mean."""
        means, covariances = self.gaussians
        by_mode = means[..., None] + jax.vmap(safe_cholesky)(covariances) @ deviations
        return jnp.vstack([_of_own_mode(by_mode, modes), modes])


class ModeLinks(NamedTuple):
    """One bin's posterior, and for each of its modes the link to the bin before."""

    posterior: Mixture
    links: Link
    """They give the earlier state in deviations of the collapsed Gaussian."""
    origins: Float[Array, "modes earlier_modes"]
    """The probability of each earlier mode, given this one and the earlier spikes."""


def _of_own_mode(
    by_mode: Float[Array, "modes dim particles"], modes: Int[Array, " particles"]
) -> Particles:
    return jnp.take_along_axis(by_mode, modes[None, None], axis=0)[0]


def _offsets(system: Geometry, means: Array, weights: ByMode) -> tuple[Array, Array]:
    """The weighted mean, and the means' offsets from it, with any angle the short way round."""
    anchor = means[weights.argmax()]
    offsets = system.wrap((means - anchor).T).T
    return anchor + weights @ offsets, offsets - weights @ offsets


def _collapse(system: Geometry, gaussians: Gaussian, weights: ByMode) -> Gaussian:
    mean, offsets = _offsets(system, gaussians.mean, weights)
    within = jnp.tensordot(weights, gaussians.covariance, 1)
    return Gaussian(mean, within + (offsets.T * weights) @ offsets)


def start(system: System) -> Mixture:
    moments = Gaussian(*system._in_mode(0).initial_moments())
    each = jax.tree.map(lambda x: jnp.stack([x] * system.num_modes), moments)
    return Mixture(each, system._mode_chain()[0])


def step(
    system: System,
    update: Callable[[Gaussian], tuple[Gaussian, Scalar]],
    state: Mixture,
    observation: Observation,
) -> tuple[Mixture, Estimate]:
    count, dim = state.gaussians.mean.shape
    transitions = jnp.where(observation.index > 0, system._mode_chain()[1], jnp.eye(count))
    pairs = (transitions.T * (state.probs + _FLOOR) + _FLOOR**2).astype(system.dtype)
    prior_probs = pairs.sum(axis=1)
    origins = pairs / prior_probs[:, None]
    free_steps = [system._in_mode(mode).free_step for mode in range(count)]

    def in_mode(mode: Index) -> tuple[Gaussian, Link, Gaussian, Scalar]:
        mixed = _collapse(system, state.gaussians, origins[mode])
        prior, link = predict(partial(lax.switch, mode, free_steps), mixed, observation)
        root = invert_lower(safe_cholesky(mixed.covariance))
        link = Link(
            root @ link.gain, 0 * link.before, link.predicted, root @ link.residual @ root.T
        )
        # The rates may read the mode too. A little variance keeps its derivatives finite.
        covariance = jnp.pad(prior.covariance, (0, 1)).at[dim, dim].set(_FLOOR)
        whole, log_evidence = update(Gaussian(jnp.append(prior.mean, mode), covariance))
        return prior, link, Gaussian(whole.mean[:dim], whole.covariance[:dim, :dim]), log_evidence

    priors, links, posteriors, log_evidences = lax.map(in_mode, jnp.arange(count))
    probs, log_evidence = normalize(jnp.log(prior_probs) + log_evidences)
    prior, posterior = Mixture(priors, prior_probs), Mixture(posteriors, probs)
    return posterior, Estimate(
        *posterior.moments(system),
        log_evidence,
        predicted=prior.cloud(system),
        link=ModeLinks(posterior, links, origins),
        prior=prior.moments(system),
        modes=probs,
    )


def smooth(
    system: System, link: ModeLinks | None, following: Mixture, filtered: Estimate
) -> tuple[Mixture, Smoothed]:
    earlier: Mixture = filtered.link.posterior
    if link is None:
        return earlier, (filtered.mean, filtered.covariance, filtered.covariance)
    white, crosses = jax.vmap(lambda own, later: own._back(system, later))(
        link.links, following.gaussians
    )
    pairs = link.origins.T * following.probs + _FLOOR**2
    probs = pairs.sum(axis=1)
    late = _offsets(system, following.with_modes().mean, following.probs)[1]

    def in_mode(own: Gaussian, weights: ByMode) -> tuple[Gaussian, Array]:
        factor, middle = safe_cholesky(own.covariance), weights @ white.mean
        early = (white.mean - middle).T * weights
        covariance = jnp.tensordot(weights, white.covariance, 1) + early @ (white.mean - middle)
        cross = jnp.pad(jnp.tensordot(weights, crosses, 1), ((0, 0), (0, 1))) + early @ late
        return Gaussian(own.mean + factor @ middle, factor @ covariance @ factor.T), factor @ cross

    gaussians, within = jax.vmap(in_mode)(earlier.gaussians, pairs / probs[:, None])
    smoothed = Mixture(gaussians, probs / probs.sum())
    between = _offsets(system, smoothed.with_modes().mean, smoothed.probs)[1].T @ pairs @ late
    cross = between.at[:-1].add(jnp.tensordot(probs, within, 1))
    return smoothed, (*smoothed.moments(system), cross)


def sample_back(
    system: System, link: ModeLinks, later: Particles, posterior: Mixture, key: Key
) -> Particles:
    state_key, mode_key = jr.split(key)
    later_modes = modes_of(later, system.num_modes)
    by_mode = jax.vmap(lambda own: own._sample(system, later[:-1], state_key))(link.links)
    modes = jr.categorical(mode_key, jnp.log(link.origins[later_modes]))
    return posterior.place(_of_own_mode(by_mode, later_modes), modes)
