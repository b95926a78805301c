"""The Gaussian assumed density filter."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from snpf_dynamax.backends.particles.stages import MAX_STAGES, affordable_weights
from snpf_dynamax.backends.particles.statistics import outer_average
from snpf_dynamax.core.backend import Backend, Cloud, Estimate, Gaussian, Link
from snpf_dynamax.core.linalg import (
    safe_cholesky,
    solve_covariance,
    solve_factored,
    solve_lower,
    symmetrize,
)
from snpf_dynamax.core.loops import repeat_while
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.quadrature import nodes_for, place
from snpf_dynamax.core.system import GaussianView, System
from snpf_dynamax.core.types import Covariance, Key, Scalar, State

_MIN_SHARE = 0.05  # of the nodes, effective in every stage; being regular, a few suffice
_MAX_NEWTON_STEPS = 32  # with the longest stride, enough for a spike 60 deviations away
_MAX_STRIDE = 2.0  # prior standard deviations in one Newton step; the quadratic fails beyond
_SETTLED = 0.05  # posterior standard deviations; a smaller step would not show in any error
_MIN_PRECISION = 0.25  # of the prior's; so one bin can at most double the spread
_GREAT_CHANGE = 0.01  # of a variance; a smaller change is more exact as a difference


@dataclass(frozen=True, eq=False, repr=False)
class ADF(Backend):
    """The assumed density filter, which keeps one Gaussian. It is deterministic.

    It uses closed forms for Gaussian fields without a baseline and for log-linear rates, and
    quadrature for any other intensity. As in the paper it knows nothing of walls, so its filtered
    mean may leave the arena. It ignores jumps too.

    Args:
        closed_form: Use the intensity's closed form, if it offers one.

    Example:
        Three spikes of the field at 1.67 bring the estimate there.

        >>> import numpy as np, snpf_dynamax as sd
        >>> model, counts = sd.scenarios.place_cells_1d(), np.eye(10)[[7, 7, 7]]
        >>> result = model.filter(model.initialize()[0], counts, backend=sd.ADF())
        >>> bool(abs(result.filtered_means[-1, 0] - 1.67) < 0.2)
        True

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains, supplement.
    """

    closed_form: bool = True

    def init(self, system: System, key: Key) -> Gaussian:
        return Gaussian(*system.initial_moments())

    def step(
        self, system: System, state: Gaussian, observation: Observation, noise: Key
    ) -> tuple[Gaussian, Estimate]:
        prior, link = _predict(system, state, observation)
        has_closed_form = self.closed_form and system.expand(*prior, observation) is not None
        update = _closed_form_update if has_closed_form else _quadrature_update
        posterior, log_evidence = update(system, prior, observation)
        nodes, weights = nodes_for(system)
        predicted = Cloud(place(prior.mean, safe_cholesky(prior.covariance), nodes), weights)
        return posterior, Estimate(*posterior, log_evidence, predicted, link=link, prior=prior)


def _predict(
    system: GaussianView, state: Gaussian, observation: Observation
) -> tuple[Gaussian, Link]:
    """Linearise the step by central differences at ±√3 deviations, exact for a cubic drift."""
    dim, (mean, covariance) = system.state_dim, state
    factor = safe_cholesky(covariance)
    offsets = jnp.hstack([factor, -factor, jnp.zeros_like(factor[:, :1])])  # the last is the mean
    points = mean[:, None] + 3**0.5 * offsets
    moved, noises = system.free_step(points, observation.inputs)
    # Working on the small change, not the state, keeps rounding from piling up over the bins.
    moves = observation.index > 0
    change, noises = jnp.where(moves, moved - points, 0), jnp.where(moves, noises, 0)
    slopes = (change[:, :dim] - change[:, dim:-1]) / 12**0.5
    shift = change[:, -1] + (change[:, :-1] - change[:, -1:]).sum(axis=1) / 6
    # The points lie at √3 deviations, and this many of them can each weigh 1/6.
    share = min(1 / 6, 1 / (2 * dim))
    noise = noises[-1] + share * (noises[:-1] - noises[-1]).sum(axis=0)
    bend = solve_lower(factor, slopes.T, transposed=True).T
    identity = jnp.eye(dim, dtype=mean.dtype)
    cross = (identity + bend) @ covariance
    predicted = symmetrize(cross @ (identity + bend).T + noise)
    gain = identity + solve_covariance(predicted, cross - predicted).T
    kept = identity - gain @ (identity + bend)
    residual = kept @ covariance @ kept.T + gain @ noise @ gain.T
    return Gaussian(mean + shift, predicted), Link(gain, mean, mean + shift, residual)


class _Newton(NamedTuple):
    """The posterior so far, in coordinates where the prior is a standard normal."""

    mean: State
    covariance: Covariance
    log_evidence: Scalar
    stride: Scalar


def _closed_form_update(
    system: GaussianView, prior: Gaussian, observation: Observation
) -> tuple[Gaussian, Scalar]:
    """Newton steps on the expected log likelihood.

    One step gives the supplement's equations. Further steps, which a short bin without a spike
    does not need, keep a long bin or a burst from overshooting.
    """
    dim = system.rate_dim
    loading = safe_cholesky(prior.covariance)[:, :dim]
    read, identity = loading[:dim], jnp.eye(dim, dtype=system.dtype)

    def unwhiten(white: _Newton) -> Gaussian:
        return _unwhiten(prior, loading, white.mean, white.covariance)

    def newton_step(white: _Newton) -> _Newton:
        expansion = system.expand(*unwhiten(white), observation)
        assert expansion is not None
        gradient, curvature = read.T @ expansion.gradient, read.T @ expansion.curvature @ read
        # Long silence on a field's peak splits the posterior, and no Gaussian has that curvature.
        margin = lax.stop_gradient((1 - _MIN_PRECISION) * identity + curvature)
        is_definite = jnp.isfinite(jnp.linalg.cholesky(margin)).all()
        safe = read.T @ expansion.safe_curvature @ read
        precision = identity + jnp.where(is_definite, curvature, safe)
        factor = safe_cholesky(precision)
        covariance = solve_factored(factor, identity)
        step = covariance @ (gradient - white.mean)
        step /= jnp.sqrt(jnp.maximum(step @ step / _MAX_STRIDE**2, 1))
        mean = white.mean + step
        spread_change = jnp.outer(step, step) + covariance - white.covariance
        value = expansion.value + gradient @ step - jnp.sum(curvature * spread_change) / 2
        divergence = (mean @ mean + jnp.trace(covariance) - dim) / 2
        divergence += jnp.log(jnp.diag(factor)).sum()
        stride = step @ precision @ step + jnp.sum((covariance - white.covariance) ** 2)
        return _Newton(mean, covariance, value - divergence, stride)

    zero = jnp.zeros((), system.dtype)
    white = repeat_while(
        lambda white: white.stride > _SETTLED**2,
        newton_step,
        newton_step(_Newton(jnp.zeros(dim, system.dtype), identity, zero, zero)),
        _MAX_NEWTON_STEPS,
        system.differentiable,
    )
    return unwhiten(white), white.log_evidence


class _Stage(NamedTuple):
    gaussian: Gaussian
    log_evidence: Scalar
    remaining: Scalar
    """The power of the likelihood that is not yet applied."""


def _quadrature_update(
    system: System, prior: Gaussian, observation: Observation
) -> tuple[Gaussian, Scalar]:
    """Match the posterior's moments on nodes, which follow a sharp likelihood in stages."""
    nodes, node_weights = nodes_for(system)

    def advance(stage: _Stage) -> _Stage:
        gaussian, log_evidence, remaining = stage
        loading = safe_cholesky(gaussian.covariance)[:, : len(nodes)]
        log_likelihood = system.log_likelihood(place(gaussian.mean, loading, nodes), observation)
        weights, log_total, power = affordable_weights(
            log_likelihood, remaining, _MIN_SHARE, jnp.log(node_weights)
        )
        mean = nodes @ weights
        offsets = nodes - mean[:, None]
        gaussian = _unwhiten(gaussian, loading, mean, outer_average(offsets, offsets, weights))
        return _Stage(gaussian, log_evidence + log_total, remaining - power)

    start = _Stage(prior, jnp.zeros((), system.dtype), jnp.ones((), system.dtype))
    last = repeat_while(
        lambda stage: stage.remaining > 0,
        advance,
        advance(start),
        MAX_STAGES,
        system.differentiable,
    )
    return last.gaussian, last.log_evidence


def _unwhiten(prior: Gaussian, loading: Array, mean: State, covariance: Covariance) -> Gaussian:
    """Carry an update of the coordinates that the rates read over to the whole state."""
    change = covariance - jnp.eye(len(mean), dtype=mean.dtype)
    updated = symmetrize(prior.covariance + loading @ change @ loading.T)
    # A great reduction is lost to rounding as a difference, so then it is formed as a product.
    unread = safe_cholesky(prior.covariance)[:, len(mean) :]
    product = symmetrize(loading @ covariance @ loading.T + unread @ unread.T)
    great = jnp.abs(change).max() > _GREAT_CHANGE
    return Gaussian(prior.mean + loading @ mean, jnp.where(great, product, updated))
