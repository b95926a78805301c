"""The M step of log-linear rates and linear dynamics, which needs no general search."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.core import poisson
from snpf_dynamax.core.linalg import solve_covariance, transposed
from snpf_dynamax.core.types import Params, Scalar, State
from snpf_dynamax.inference.compiling import jit_briefly
from snpf_dynamax.learning.em.statistics import SmoothedTrial
from snpf_dynamax.learning.linear_dynamics import Steps, from_draws, from_steps
from snpf_dynamax.learning.space import Space, Values
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.intensities.log_linear import LogLinear

_EVALUATIONS = 3  # of the rates; an M step need only gain, and the next one starts where it ends
_LONGEST_STEP = 1.0  # nats, as the root mean square change of a log rate
_RIDGE = 1e-4  # on Newton's step, for coordinates that repeat each other


@partial(jit_briefly, static=("space",))
def maximized(system: BoundModel, space: Space, trials: SmoothedTrial) -> Values:
    """New values for those trainable leaves that have a closed form, by name."""
    leaves, rates = _of_the_dynamics(system, space, trials), system.params.emissions
    is_log_linear = type(system.intensity) is LogLinear and rates.biases.ndim == 1
    if is_log_linear and space.are_free(f"emissions.{name}" for name in rates._fields):
        fitted = _poisson_regression(system, trials)
        leaves |= {f"emissions.{name}": leaf for name, leaf in fitted._asdict().items()}
    return leaves


def _of_the_dynamics(system: BoundModel, space: Space, trials: SmoothedTrial) -> Values:
    is_known, inputs = trials.known[:, 1:], trials.window.inputs
    if trials.paths is not None:
        return from_draws(system, space, trials.paths, is_known, inputs)
    weights = is_known.astype(system.dtype)
    early, late = trials.covariances[:, :-1], trials.covariances[:, 1:]
    lean = trials.cross_covariances - early
    by_step = early, lean, late - early - lean - lean.mT
    early, lean, change = (jnp.tensordot(weights, each, 2) for each in by_step)
    steps = Steps.along(trials.means[:, :, None], weights[..., None], inputs)
    covariance = jnp.block([[early, lean], [lean.T, change]])
    return from_steps(system, space, steps._replace(covariance=covariance))


def _rows(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])


class _Ascent(NamedTuple):
    """Each neuron's coefficients."""

    best: Float[Array, "neurons size"]
    best_value: Float[Array, " neurons"]
    step: Float[Array, "neurons size"]


def _poisson_regression(system: BoundModel, trials: SmoothedTrial) -> Params:
    """Newton's method on ``Σ y η - s exp(η + wᵀ Σ w / 2)``. A step that loses is shortened."""
    params, dim = system.params.emissions, system.rate_dim
    bins = jax.vmap(lambda window: window.to_bins(system))(trials.window)
    counts, seconds = _rows(bins.counts), _rows(bins.seconds)
    means = _rows(trials.means)[:, :dim]
    covariances = trials.covariances[..., :dim, :dim].reshape(len(means), -1)
    centre = means.mean(axis=0)
    columns, start = [means - centre], [params.weights]
    if has_inputs := hasattr(params, "input_weights"):
        columns, start = [*columns, _rows(bins.inputs)], [*start, params.input_weights]
    design = jnp.hstack([*columns, jnp.ones_like(means[:, :1])])
    coefficients = jnp.column_stack([*start, params.biases + params.weights @ centre])
    size, seen = design.shape[1], transposed(counts) @ design
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)

    def newton_step(gradient: State, curvature: Array, spikes: Scalar) -> State:
        step = solve_covariance(curvature, gradient[:, None], _RIDGE)[:, 0]
        length = jnp.sqrt(step @ curvature @ step / spikes)
        return jnp.nan_to_num(step / jnp.maximum(length / _LONGEST_STEP, 1))

    def evaluate(_: int, ascent: _Ascent) -> _Ascent:
        trial = ascent.best + ascent.step
        weights = trial[:, :dim]
        squares = (weights[:, :, None] * weights[:, None]).reshape(len(trial), -1)
        log_rates = trial @ design.T + squares @ covariances.T / 2
        expected = seconds.T * jnp.exp(jnp.minimum(log_rates, poisson.MAX_LOG_RATE))
        within = (expected @ covariances).reshape(-1, dim, dim)
        within = jnp.pad(within, ((0, 0), (0, size - dim), (0, size - dim)))
        between = (expected @ products).reshape(-1, size, size)
        totals = between[:, -1, -1]
        value = (seen * trial).sum(axis=1) - totals
        gradient = seen - between[:, -1] - (within * trial[:, None]).sum(axis=-1)
        step = jax.vmap(newton_step)(gradient, between + within, totals)
        # Near the top, rounding hides a gain.
        gained = value >= ascent.best_value - 4 * jnp.finfo(value.dtype).eps * totals
        return _Ascent(
            jnp.where(gained[:, None], trial, ascent.best),
            jnp.where(gained, value, ascent.best_value),
            jnp.where(gained[:, None], step, ascent.step / 4),
        )

    lowest = jnp.full_like(params.biases, -jnp.inf)
    ascent = _Ascent(coefficients, lowest, jnp.zeros_like(coefficients))
    best = lax.fori_loop(0, _EVALUATIONS, evaluate, ascent).best
    params = params._replace(weights=best[:, :dim], biases=best[:, -1] - best[:, :dim] @ centre)
    return params._replace(input_weights=best[:, dim:-1]) if has_inputs else params
