"""What the E step hands to the M step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from snpf_dynamax.core.linalg import safe_cholesky, semidefinite_root, solve_covariance
from snpf_dynamax.core.pytrees import is_concrete
from snpf_dynamax.core.types import Covariance, Key, State
from snpf_dynamax.inference.outputs import Outputs
from snpf_dynamax.inference.trials import Window
from snpf_dynamax.learning.supervised import Paths
from snpf_dynamax.models.bound import BoundModel

_WALL_CLEARANCE = 3.0  # posterior standard deviations; nearer, a wall shapes the posterior


class SmoothedTrial(NamedTuple):
    """One trial's smoothed states or, with a leading axis, those of several."""

    window: Window
    means: Float[Array, "bins dim"]
    covariances: Float[Array, "bins dim dim"]
    cross_covariances: Float[Array, "bins-1 dim dim"]
    known: Bool[Array, " bins"]
    paths: Float[Array, "bins draws dim"] | None = None
    """For modes, which no Gaussian describes."""


def stack_smoothed(windows: Window, results: list[Outputs]) -> SmoothedTrial:
    """The smoother's outputs for each trial, padded to the length of their stacked windows."""
    size, arrays = windows.counts.shape[1], np if is_concrete(results) else jnp

    def padded(outputs: Outputs) -> tuple:
        missing = size - len(outputs.log_evidences)

        def pad(values: Array) -> Array:
            widths = [(0, missing)] + [(0, 0)] * (values.ndim - 1)
            return arrays.pad(values, widths, mode="edge" if len(values) else "constant")

        return jax.tree.map(pad, (outputs.smoothed, outputs.paths))

    (means, covariances, crosses), paths = jax.tree.map(
        lambda *parts: arrays.stack(parts), *map(padded, results)
    )
    lengths = np.array([len(outputs.log_evidences) for outputs in results])
    known = jnp.asarray(np.arange(size) < lengths[:, None])
    return SmoothedTrial(windows, means, covariances, crosses, known, paths)


@jax.jit
def draw_paths(system: BoundModel, trials: SmoothedTrial, key: Key) -> Paths:
    """Draws of each pair of neighbouring states, for stacked trials."""
    return jax.vmap(_draw_path, (None, 0, 0))(system, trials, jr.split(key, len(trials.means)))


def _draw_path(system: BoundModel, trial: SmoothedTrial, key: Key) -> Paths:
    def is_clear(mean: State, covariance: Covariance) -> Array:
        reach = _WALL_CLEARANCE * jnp.diag(jnp.sqrt(jnp.diag(covariance)))
        probes = mean[:, None] + jnp.hstack([reach, -reach])
        return jnp.all(system.confine(probes) == probes) | system.periodic

    if trial.paths is None:
        states, following = _balanced_pairs(trial, key)
    else:
        states, following = trial.paths.mT, trial.paths[1:].mT
    # A Gaussian cannot show a stop at a wall, so steps near one say nothing of the dynamics.
    clear = jax.vmap(is_clear)(trial.means, trial.covariances) & trial.known
    return Paths(trial.window, states, following, trial.known, clear[1:] & clear[:-1])


def _balanced_pairs(trial: SmoothedTrial, key: Key) -> tuple[Array, Array]:
    """Four. Every pairing of signs cancels a chance correlation, which would look like drift."""
    state_key, step_key = jr.split(key)
    means, covariances = trial.means, trial.covariances
    first = jr.normal(state_key, (*means.shape, 1), means.dtype)
    second = jr.rademacher(step_key, first[1:].shape, means.dtype)
    deviations = jax.vmap(safe_cholesky)(covariances) @ first * jnp.array([1, 1, -1, -1])

    def step(
        early: Covariance, cross: Covariance, late: Covariance, deviation: Array, noise: Array
    ) -> Array:
        slope = solve_covariance(early, cross - early).T
        lean = slope @ (cross - early)
        kick = semidefinite_root(late + early - cross - cross.T - (lean + lean.T) / 2) @ noise
        return slope @ deviation + kick * jnp.array([1, -1, 1, -1])

    moments = covariances[:-1], trial.cross_covariances, covariances[1:]
    changes = jax.vmap(step)(*moments, deviations[:-1], second)
    return means[..., None] + deviations, means[1:, :, None] + deviations[:-1] + changes
