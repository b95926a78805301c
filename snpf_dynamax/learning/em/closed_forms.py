"""The M step of linear dynamics and log-linear rates, which needs no search."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.core import poisson
from snpf_dynamax.core.linalg import safe_cholesky, solve_covariance, symmetrize, transposed
from snpf_dynamax.core.modes import modes_of
from snpf_dynamax.core.tfp import tfb
from snpf_dynamax.core.types import Params, Scalar, State
from snpf_dynamax.inference.compiling import jit_briefly
from snpf_dynamax.learning.em.statistics import SmoothedTrial
from snpf_dynamax.learning.space import Space, Values
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.dynamics.diffusions import LinearDynamics
from snpf_dynamax.models.intensities.log_linear import LogLinear

_EVALUATIONS = 3  # of the rates; an M step need only gain, and the next one starts where it ends
_LONGEST_STEP = 1.0  # nats, as the root mean square change of a log rate
_RIDGE = 1e-4  # on Newton's step, for coordinates that repeat each other


@partial(jit_briefly, static=("space",))
def maximized(system: BoundModel, space: Space, trials: SmoothedTrial) -> Values:
    """New values for those trainable leaves that have a closed form, by name."""
    leaves: Values = {}
    rates = system.params.emissions
    is_own = type(system.intensity) is LogLinear and rates.biases.ndim == 1
    if is_own and _are_free(space, "emissions.", rates._fields):
        leaves |= _named("emissions.", _poisson_regression(system, trials))
    if not system.num_modes:
        if _is_linear(system, space, "dynamics."):
            leaves |= _named("dynamics.", _regression(system, _Steps.from_moments(trials)))
        return {name: leaf for name, leaf in leaves.items() if name in space.names}

    assert trials.paths is not None
    modes = modes_of(jnp.moveaxis(trials.paths, -1, 0), system.num_modes)
    is_in = jax.nn.one_hot(modes, system.num_modes, dtype=system.dtype)
    is_in *= trials.known[..., None, None] / modes.shape[-1]
    for mode, name in enumerate(system.switching.names):
        if _is_linear(own := system._in_mode(mode), space, f"dynamics.{name}_"):
            steps = _Steps.from_paths(trials, is_in[:, 1:, :, mode])
            leaves |= _named(f"dynamics.{name}_", _regression(own, steps))
    if isinstance(dict(space.constrainers).get("dynamics.transitions"), tfb.SoftmaxCentered):
        # One step of the present matrix is counted too, so that no entry becomes zero.
        switches = jnp.einsum("tbdi,tbdj->ij", is_in[:, :-1], is_in[:, 1:]) * modes.shape[-1]
        switches += jnp.maximum(system._mode_chain()[1], 1e-3)
        leaves["dynamics.transitions"] = switches / switches.sum(axis=1, keepdims=True)
    return {name: leaf for name, leaf in leaves.items() if name in space.names}


def _named(prefix: str, params: Params) -> Values:
    return {prefix + name: leaf for name, leaf in params._asdict().items()}


def _are_free(space: Space, prefix: str, fields: tuple[str, ...]) -> bool:
    return all((prefix + field, None) in space.constrainers for field in fields)


def _is_linear(system: BoundModel, space: Space, prefix: str) -> bool:
    if type(system.dynamics) is not LinearDynamics:
        return False
    params, constrainer = system.params.dynamics, dict(space.constrainers).get(f"{prefix}sigma")
    is_full_rank = params.sigma.ndim < 2 or params.sigma.shape[0] == params.sigma.shape[1]
    is_plain = constrainer is None or isinstance(constrainer, tfb.Exp)
    slopes = tuple(field for field in params._fields if field != "sigma")
    return is_full_rank and is_plain and _are_free(space, prefix, slopes)


def _rows(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])


class _Steps(NamedTuple):
    """Weighted steps, and the summed covariance of ``(state, change)`` about them."""

    states: Float[Array, "steps dim"]
    changes: Float[Array, "steps dim"]
    inputs: Float[Array, "steps input_dim"] | None
    weights: Float[Array, " steps"]
    covariance: Float[Array, "2*dim 2*dim"]

    @classmethod
    def from_moments(cls, trials: SmoothedTrial) -> "_Steps":
        weights = trials.known[:, 1:].astype(trials.means.dtype)
        early, late = trials.covariances[:, :-1], trials.covariances[:, 1:]
        lean = trials.cross_covariances - early
        by_step = early, lean, late - early - lean - lean.mT
        early, lean, change = (jnp.tensordot(weights, each, 2) for each in by_step)
        inputs = trials.window.inputs
        return cls(
            _rows(trials.means[:, :-1]),
            _rows(jnp.diff(trials.means, axis=1)),
            None if inputs is None else _rows(inputs[:, 1:]),
            weights.ravel(),
            jnp.block([[early, lean], [lean.T, change]]),
        )

    @classmethod
    def from_paths(cls, trials: SmoothedTrial, weights: Array) -> "_Steps":
        assert trials.paths is not None
        paths, inputs = trials.paths[..., :-1], trials.window.inputs
        return cls(
            _rows(paths[:, :-1]),
            _rows(jnp.diff(paths, axis=1)),
            None if inputs is None else _rows(inputs[:, 1:]).repeat(paths.shape[2], axis=0),
            weights.ravel(),
            jnp.zeros((2 * paths.shape[-1],) * 2, paths.dtype),
        )


def _regression(system: BoundModel, steps: _Steps) -> Params:
    """Least squares of the change on the state, any inputs and any bias."""
    params, dim, dt = system.params.dynamics, system.state_dim, system.dt
    has_bias, has_inputs = hasattr(params, "bias"), hasattr(params, "input_weights")
    centre = steps.states.mean(axis=0) * has_bias
    columns, slopes = [steps.states - centre], [params.weights]
    if has_inputs and steps.inputs is not None:
        columns, slopes = [*columns, steps.inputs], [*slopes, params.input_weights]
    if has_bias:
        columns = [*columns, jnp.ones_like(steps.states[:, :1])]
        slopes = [*slopes, (params.bias + params.weights @ centre)[:, None]]
    design, slope = jnp.hstack(columns), dt * jnp.hstack(slopes)
    size = design.shape[1]

    # The second moments of the design and the residuals, which keep more digits than the changes.
    rows = jnp.hstack([design, steps.changes - design @ slope.T])
    identity = jnp.eye(dim, dtype=system.dtype)
    spread = jnp.block([[jnp.eye(size, dim), jnp.zeros((size, dim))], [-slope[:, :dim], identity]])
    spread = spread.astype(system.dtype)
    moments = (rows.T * steps.weights) @ rows + spread @ steps.covariance @ spread.T
    # A few steps at the present values hold a mode that is seldom used, and bias no fixed point.
    held = size * jnp.diag(jnp.mean(design**2, axis=0)) * (steps.weights.sum() < 10 * size)
    shift = solve_covariance(moments[:size, :size] + held, moments[:size, size:]).T
    residual = symmetrize(moments[size:, size:] - shift @ moments[:size, size:])
    present = (
        params.sigma @ params.sigma.T if params.sigma.ndim == 2 else identity * params.sigma**2
    )
    noise = (residual / dt + present) / (steps.weights.sum() + 1)

    slope = (slope + shift) / dt
    params = params._replace(weights=slope[:, :dim], sigma=_root_like(params.sigma, noise))
    if has_inputs:
        params = params._replace(input_weights=slope[:, dim : size - has_bias])
    return params._replace(bias=slope[:, -1] - params.weights @ centre) if has_bias else params


def _root_like(sigma: Array, noise: Float[Array, "dim dim"]) -> Array:
    if sigma.ndim == 2:
        return safe_cholesky(noise, ridge=1e-4)
    return jnp.sqrt(jnp.diag(noise) if sigma.ndim else jnp.diag(noise).mean())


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
