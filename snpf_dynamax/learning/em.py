"""Expectation-maximisation, with the smoother's moments standing for the posterior over paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from snpf_dynamax._linalg import safe_cholesky, solve_covariance
from snpf_dynamax._types import Covariance, Key, State
from snpf_dynamax.inference.driver import Outputs
from snpf_dynamax.inference.full_system import FullSystem
from snpf_dynamax.inference.trials import Window
from snpf_dynamax.learning.supervised import Paths

M_STEP_ITERATIONS = 15
_WALL_CLEARANCE = 3.0  # posterior standard deviations


class SmoothedTrial(NamedTuple):
    """The E step's statistics."""

    window: Window
    means: Float[Array, "bins dim"]
    covariances: Float[Array, "bins dim dim"]
    cross_covariances: Float[Array, "bins-1 dim dim"]
    known: Bool[Array, " bins"]


def stack_smoothed(windows: Window, results: list[Outputs]) -> SmoothedTrial:
    """The smoother's outputs for each trial, padded to the length of their stacked windows."""
    size = windows.counts.shape[1]

    def padded(values: np.ndarray, length: int) -> np.ndarray:
        padding = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
        return np.pad(values, padding, mode="edge" if len(values) else "constant")

    def stacked(name: str, length: int) -> Any:
        return np.stack([padded(np.asarray(outputs[name]), length) for outputs in results])

    known: Any = np.arange(size) < np.array([[len(out["log_evidences"])] for out in results])
    return SmoothedTrial(
        windows,
        stacked("smoothed_means", size),
        stacked("smoothed_covariances", size),
        stacked("smoothed_cross_covariances", size - 1),
        known,
    )


@jax.jit
def draw_paths(system: FullSystem, trials: SmoothedTrial, key: Key) -> Paths:
    """Four balanced draws of each pair of neighbouring states, for stacked trials."""
    return jax.vmap(_draw_path, (None, 0, 0))(system, trials, jr.split(key, len(trials.means)))


def _draw_path(system: FullSystem, trial: SmoothedTrial, key: Key) -> Paths:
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
