"""Conditioning a Gaussian on one bin's spikes."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from snpf_dynamax.backends.particles.stages import MAX_STAGES, affordable_weights
from snpf_dynamax.backends.particles.statistics import outer_average
from snpf_dynamax.core.backend import Gaussian
from snpf_dynamax.core.cholesky import cholesky, invert_lower
from snpf_dynamax.core.linalg import safe_cholesky, symmetrize, transposed
from snpf_dynamax.core.loops import converge, repeat_while
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.quadrature import nodes_for, place
from snpf_dynamax.core.system import Expansion, GaussianView, System
from snpf_dynamax.core.types import Covariance, Scalar, State

_MIN_SHARE = 0.05  # of the nodes, effective in every stage; being regular, a few suffice
_MAX_NEWTON_STEPS = 48  # with the longest stride, enough for a spike 60 deviations away
_MAX_STRIDE = 2.0  # prior standard deviations in one Newton step; the quadratic fails beyond
_SETTLED = 0.05  # posterior standard deviations; a smaller step would not show in any error
_MIN_PRECISION = 0.25  # of the prior's; so one bin can at most double the spread
_GREAT_CHANGE = 0.01  # of a variance; a smaller change is more exact as a difference
_HARMLESS_LOSS, _ROUNDING = 0.1, 1e-5  # of the bound: nats, and a share of it


class _Guess(NamedTuple):
    """A posterior, in coordinates where the prior is a standard normal."""

    mean: State
    covariance: Covariance
    precision: Covariance
    log_volume: Scalar
    """Half the log determinant of the precision."""

    @classmethod
    def from_precision(cls, mean: State, precision: Covariance) -> Self:
        factor = safe_cholesky(precision)
        root = invert_lower(factor)
        return cls(mean, transposed(root) @ root, precision, jnp.log(jnp.diag(factor)).sum())

    @property
    def divergence(self) -> Scalar:
        """Kullback and Leibler's, from the prior."""
        spread = self.mean @ self.mean + jnp.trace(self.covariance) - len(self.mean)
        return spread / 2 + self.log_volume


class _Problem(NamedTuple):
    system: GaussianView
    observation: Observation
    prior_mean: State
    read: Covariance
    """The prior's factor, for the coordinates that the rates read."""


class _Newton(NamedTuple):
    best: _Guess
    best_bound: Scalar
    trial: _Guess
    trial_bound: Scalar
    """As the quadratic expects it."""
    stride: Scalar


def _precision(read: Covariance, expansion: Expansion) -> tuple[Covariance, Covariance]:
    """The curvature in white coordinates, and the precision that it gives."""
    identity = jnp.eye(len(read), dtype=read.dtype)
    curvature = transposed(read) @ expansion.curvature @ read
    if expansion.safe_curvature is expansion.curvature:
        return curvature, identity + curvature
    # Long silence on a field's peak splits the posterior, and no Gaussian has that curvature.
    margin = lax.stop_gradient((1 - _MIN_PRECISION) * identity + curvature)
    safe = transposed(read) @ expansion.safe_curvature @ read
    return curvature, identity + jnp.where(jnp.isfinite(cholesky(margin)).all(), curvature, safe)


def _newton_step(problem: _Problem, search: _Newton) -> _Newton:
    system, observation, prior_mean, read = problem
    best, trial = search.best, search.trial
    moments = prior_mean + read @ trial.mean, read @ trial.covariance @ read.T
    expansion = system.expand(*moments, observation)
    assert expansion is not None
    bound = expansion.value - trial.divergence
    gained = bound >= search.best_bound - _HARMLESS_LOSS - _ROUNDING * abs(search.best_bound)
    base = jax.tree.map(partial(jnp.where, gained), trial, best)
    gradient, (curvature, precision) = read.T @ expansion.gradient, _precision(read, expansion)
    precision = jnp.where(gained, precision, (best.precision + trial.precision) / 2)
    guess = _Guess.from_precision(base.mean, precision)
    step = guess.covariance @ jnp.where(gained, gradient - base.mean, 0)
    step /= jnp.sqrt(jnp.maximum(step @ step / _MAX_STRIDE**2, 1))
    step = jnp.where(gained, step, (trial.mean - best.mean) / 2)
    guess, widening = guess._replace(mean=base.mean + step), guess.covariance - base.covariance
    rise = gradient @ step - jnp.sum(curvature * (jnp.outer(step, step) + widening)) / 2
    return _Newton(
        best=base,
        best_bound=jnp.where(gained, bound, search.best_bound),
        trial=guess,
        trial_bound=jnp.where(gained, expansion.value + rise - guess.divergence, search.best_bound),
        stride=step @ precision @ step + jnp.sum(widening**2),
    )


def closed_form_update(
    system: GaussianView, prior: Gaussian, observation: Observation
) -> tuple[Gaussian, Scalar]:
    """Damped Newton steps on the bound ``E[log likelihood] - KL(posterior, prior)``.

    One step gives the supplement's equations, and a short bin without a spike needs no more. Where
    a burst meets a steep rate, full steps can swing ever wider, so one that loses is halved.
    """
    dim, factor = system.rate_dim, safe_cholesky(prior.covariance)
    problem = _Problem(system, observation, prior.mean[:dim], factor[:dim, :dim])

    def is_unsettled(search: _Newton) -> Array:
        return ~(search.stride <= _SETTLED**2)

    identity, zero = jnp.eye(dim, dtype=system.dtype), jnp.zeros((), system.dtype)
    start = _Guess(jnp.zeros(dim, system.dtype), identity, identity, zero)
    search = _Newton(start, zero - jnp.inf, start, zero, zero + 1)
    search = converge(
        is_unsettled, _newton_step, problem, search, _MAX_NEWTON_STEPS, system.differentiable
    )
    guess, bound = jax.tree.map(partial(jnp.where, is_unsettled(search)), search[:2], search[2:4])
    return _unwhiten(prior, factor, guess.mean, guess.covariance), bound


class _Stage(NamedTuple):
    gaussian: Gaussian
    log_evidence: Scalar
    remaining: Scalar
    """The power of the likelihood that is not yet applied."""


def quadrature_update(
    system: System, prior: Gaussian, observation: Observation
) -> tuple[Gaussian, Scalar]:
    """Match the posterior's moments on nodes, which follow a sharp likelihood in stages."""
    nodes, node_weights = nodes_for(system)

    def advance(stage: _Stage) -> _Stage:
        gaussian, log_evidence, remaining = stage
        factor = safe_cholesky(gaussian.covariance)
        log_likelihood = system.log_likelihood(place(gaussian.mean, factor, nodes), observation)
        weights, log_total, power = affordable_weights(
            log_likelihood, remaining, _MIN_SHARE, jnp.log(node_weights)
        )
        mean = nodes @ weights
        offsets = nodes - mean[:, None]
        gaussian = _unwhiten(gaussian, factor, mean, outer_average(offsets, offsets, weights))
        return _Stage(gaussian, log_evidence + log_total, remaining - power)

    start = _Stage(prior, jnp.zeros((), system.dtype), jnp.ones((), system.dtype))
    last = repeat_while(
        lambda stage: stage.remaining > 0,
        advance,
        start,
        MAX_STAGES,
        system.differentiable,
        runs_once=True,
    )
    return last.gaussian, last.log_evidence


def _unwhiten(prior: Gaussian, factor: Covariance, mean: State, covariance: Covariance) -> Gaussian:
    """Carry an update of the coordinates that the rates read over to the whole state."""
    loading, unread = factor[:, : len(mean)], factor[:, len(mean) :]
    change = covariance - jnp.eye(len(mean), dtype=mean.dtype)
    # A great reduction is lost to rounding as a difference, so then it is formed as a product.
    is_great = jnp.abs(change).max() > _GREAT_CHANGE
    rest = jnp.where(is_great, unread @ unread.T, prior.covariance)
    updated = rest + loading @ jnp.where(is_great, covariance, change) @ loading.T
    return Gaussian(prior.mean + loading @ mean, symmetrize(updated))
