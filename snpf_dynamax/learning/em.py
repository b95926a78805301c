"""Expectation-maximisation, with the smoother's moments standing for the posterior over paths."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.linalg import safe_cholesky, solve_covariance
from snpf_dynamax.core.posterior import total_evidence
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.pytrees import is_concrete, is_traced
from snpf_dynamax.core.types import Covariance, Index, Key, Params, Props, Scalar, State
from snpf_dynamax.inference import batches
from snpf_dynamax.inference.data import Data
from snpf_dynamax.inference.outputs import Keep, Outputs, SmoothedMoments
from snpf_dynamax.inference.trials import Window, stack_trials
from snpf_dynamax.learning.optimizers import start_search
from snpf_dynamax.learning.scales import scales_of
from snpf_dynamax.learning.space import Space, check_learned
from snpf_dynamax.learning.supervised import Paths, Penalty, search
from snpf_dynamax.models.bound import BoundModel

_M_STEP_ITERATIONS = 15  # an M step need only gain, and the next one starts where it ends
_WALL_CLEARANCE = 3.0  # posterior standard deviations; nearer, a wall shapes the posterior


class SmoothedTrial(NamedTuple):
    """The E step's statistics."""

    window: Window
    means: Float[Array, "bins dim"]
    covariances: Float[Array, "bins dim dim"]
    cross_covariances: Float[Array, "bins-1 dim dim"]
    known: Bool[Array, " bins"]


class Steps(NamedTuple):
    """What the loop needs of a model. Its subclasses may override the last two."""

    set_up: Callable[[Params], tuple[BoundModel, Backend]]
    m_step: Callable[[Params, Props, SmoothedTrial, Key], tuple[Params, Key]]
    log_prior: Penalty


def _without_modes(system: BoundModel) -> BoundModel:
    if system.num_modes:
        raise ValueError("EM takes the states as Gaussian, which modes are not; use fit_sgd")
    return system


def fit_em(
    model: Steps,
    params: Params,
    props: Props,
    data: Data,
    *,
    num_iters: int,
    key: Key,
    mesh: Mesh | None,
    progress: bool,
) -> tuple[Params, Float[Array, " num_iters"]]:
    """Alternate smoothing and climbing. The log probabilities are those before each climb."""
    trials = data.trials(_without_modes(model.set_up(params)[0]))
    windows, keep = stack_trials(trials), Keep.posterior(smoothed=True)

    def iterate(params: Params, iteration: Index | int) -> tuple[Params, Scalar]:
        smooth_key, draw_key = jr.split(jr.fold_in(key, iteration))
        keys = jr.split(smooth_key, len(trials))
        system, backend = model.set_up(params)
        results = batches.run(system, backend, keep, trials, keys, mesh, data.is_batch, False)
        evidence = sum(total_evidence(outputs.log_evidences) for outputs in results)
        following, _ = model.m_step(params, props, _stack_smoothed(windows, results), draw_key)
        return following, evidence + model.log_prior(params)

    if is_traced((params, windows, key)):
        return lax.scan(iterate, model.set_up(params)[0].params, jnp.arange(num_iters))
    log_probs = []
    with progress_bar(num_iters, "EM", progress, "iteration") as bar:
        for iteration in range(num_iters):
            params, log_prob = iterate(params, iteration)
            check_learned(params, f"in iteration {iteration}")
            log_probs.append(log_prob)
            bar.update()
    return params, jnp.array(log_probs)


def e_step(
    system: BoundModel, backend: Backend, data: Data, key: Key
) -> tuple[SmoothedTrial, Scalar]:
    """One trial's statistics, and its log probability."""
    trial, keep = data.trial(_without_modes(system)), Keep.posterior(smoothed=True)
    (outputs,) = batches.run(system, backend, keep, [trial], key[None], None, False, True)
    assert outputs.smoothed is not None
    statistics = SmoothedTrial(trial.whole(), *outputs.smoothed, jnp.ones(len(trial), bool))
    return statistics, jnp.asarray(total_evidence(outputs.log_evidences))


def m_step(
    system: BoundModel,
    known: BoundModel,
    props: Props,
    statistics: SmoothedTrial,
    log_prior: Penalty,
    key: Key,
) -> tuple[Params, Key]:
    """Params with a higher expected joint log probability, and the next step's key.

    ``known`` is the model at values that are not traced, from which the scales are taken.
    """
    draw_key, next_key = jr.split(key)
    paths, space = draw_paths(system, statistics, draw_key), Space.from_params(system.params, props)
    origin = space.values(system.params)
    scales, start = scales_of(known, space, origin), start_search(origin)
    reached, _ = search(system, space, scales, paths, log_prior, None, start, _M_STEP_ITERATIONS)
    return space.params(scales.moved(origin, reached.values), system.params), next_key


def _stack_smoothed(windows: Window, results: list[Outputs]) -> SmoothedTrial:
    """The smoother's outputs for each trial, padded to the length of their stacked windows."""
    size, arrays = windows.counts.shape[1], np if is_concrete(results) else jnp

    def padded(outputs: Outputs) -> SmoothedMoments:
        missing = size - len(outputs.log_evidences)

        def pad(values: Array) -> Array:
            widths = [(0, missing)] + [(0, 0)] * (values.ndim - 1)
            return arrays.pad(values, widths, mode="edge" if len(values) else "constant")

        return jax.tree.map(pad, outputs.smoothed)

    moments: SmoothedMoments = jax.tree.map(
        lambda *parts: arrays.stack(parts), *map(padded, results)
    )
    lengths = jnp.array([len(outputs.log_evidences) for outputs in results])
    return SmoothedTrial(windows, *moments, known=jnp.arange(size) < lengths[:, None])


@jax.jit
def draw_paths(system: BoundModel, trials: SmoothedTrial, key: Key) -> Paths:
    """Four balanced draws of each pair of neighbouring states, for stacked trials."""
    return jax.vmap(_draw_path, (None, 0, 0))(system, trials, jr.split(key, len(trials.means)))


def _draw_path(system: BoundModel, trial: SmoothedTrial, key: Key) -> Paths:
    state_key, step_key = jr.split(key)
    means, covariances = trial.means, trial.covariances
    first = jr.normal(state_key, (*means.shape, 1), system.dtype)
    second = jr.rademacher(step_key, first[1:].shape, system.dtype)
    # Every pairing of signs cancels the draws' chance correlation, which would look like drift.
    deviations = jax.vmap(safe_cholesky)(covariances) @ first * jnp.array([1, 1, -1, -1])

    def step(
        early: Covariance, cross: Covariance, late: Covariance, deviation: Array, noise: Array
    ) -> Array:
        slope = solve_covariance(early, cross - early).T
        lean = slope @ (cross - early)
        variances, axes = jnp.linalg.eigh(late + early - cross - cross.T - (lean + lean.T) / 2)
        kick = axes * jnp.sqrt(jnp.maximum(variances, 0)) @ noise
        return slope @ deviation + kick * jnp.array([1, -1, 1, -1])

    def is_clear(mean: State, covariance: Covariance) -> Array:
        reach = _WALL_CLEARANCE * jnp.diag(jnp.sqrt(jnp.diag(covariance)))
        probes = mean[:, None] + jnp.hstack([reach, -reach])
        return jnp.all(system.confine(probes) == probes) | system.periodic

    moments = covariances[:-1], trial.cross_covariances, covariances[1:]
    changes = jax.vmap(step)(*moments, deviations[:-1], second)
    states = means[..., None] + deviations
    following = means[1:, :, None] + deviations[:-1] + changes
    # A Gaussian cannot show a stop at a wall, so steps near one say nothing of the dynamics.
    clear = jax.vmap(is_clear)(means, covariances) & trial.known
    return Paths(trial.window, states, following, trial.known, clear[1:] & clear[:-1])
