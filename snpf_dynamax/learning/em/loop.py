"""The two steps, and their alternation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.posterior import total_evidence
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.pytrees import is_traced
from snpf_dynamax.core.types import Index, Key, Params, Props, Scalar
from snpf_dynamax.inference import batches, particle_smoothing
from snpf_dynamax.inference.data import Data
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.trials import stack_trials
from snpf_dynamax.learning.em import closed_forms
from snpf_dynamax.learning.em.statistics import SmoothedTrial, draw_paths, stack_smoothed
from snpf_dynamax.learning.optimizers import start_search
from snpf_dynamax.learning.scales import scales_of
from snpf_dynamax.learning.space import Space, check_learned, with_leaves
from snpf_dynamax.learning.supervised import LogPrior, search
from snpf_dynamax.models.bound import BoundModel

_M_STEP_ITERATIONS = 15  # an M step need only gain, and the next one starts where it ends
_PATHS_WITH_MODES = 4


class Steps(NamedTuple):
    """What the loop needs of a model. Its subclasses may override the last two."""

    set_up: Callable[[Params], tuple[BoundModel, Backend]]
    m_step: Callable[[Params, Props, SmoothedTrial, Key], tuple[Params, Key]]
    log_prior: LogPrior


def _to_keep(system: BoundModel, backend: Backend) -> Keep:
    keep = Keep.posterior(smoothed=True)
    if not system.num_modes:
        return keep
    return particle_smoothing.chosen(system, backend, keep, None, _PATHS_WITH_MODES)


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
    system, backend = model.set_up(params)
    trials, keep = data.trials(system), _to_keep(system, backend)
    windows = stack_trials(trials)

    def iterate(params: Params, iteration: Index | int) -> tuple[Params, Scalar]:
        smooth_key, draw_key = jr.split(jr.fold_in(key, iteration))
        keys = jr.split(smooth_key, len(trials))
        system, backend = model.set_up(params)
        results = batches.run(system, backend, keep, trials, keys, mesh, data.is_batch, False)
        evidence = sum(total_evidence(outputs.log_evidences) for outputs in results)
        following, _ = model.m_step(params, props, stack_smoothed(windows, results), draw_key)
        return following, evidence + model.log_prior(params)

    if is_traced((params, windows, key)):
        return lax.scan(iterate, system.params, jnp.arange(num_iters))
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
    trial, keep = data.trial(system), _to_keep(system, backend)
    (outputs,) = batches.run(system, backend, keep, [trial], key[None], None, False, True)
    assert outputs.smoothed is not None
    known = jnp.ones(len(trial), bool)
    statistics = SmoothedTrial(trial.whole(), *outputs.smoothed, known, outputs.paths)
    return statistics, jnp.asarray(total_evidence(outputs.log_evidences))


def m_step(
    system: BoundModel,
    known: BoundModel,
    props: Props,
    statistics: SmoothedTrial,
    log_prior: LogPrior,
    key: Key,
) -> tuple[Params, Key]:
    """Params with a higher expected joint log probability, and the next step's key.

    ``known`` is the model at values that are not traced, from which the scales are taken.
    """
    (draw_key, next_key), space = jr.split(key), Space.from_params(system.params, props)
    if log_prior.is_flat:
        solved = closed_forms.maximized(system, space, statistics)
        system = system.with_params(with_leaves(system.params, solved))
        space = space.without(solved)
    if not space.names:
        return system.params, next_key
    paths, origin = draw_paths(system, statistics, draw_key), space.values(system.params)
    scales, start = scales_of(known, space, origin), start_search(origin)
    reached = search(system, space, scales, paths, log_prior, start, _M_STEP_ITERATIONS)
    return space.params(scales.moved(origin, reached.values), system.params), next_key
