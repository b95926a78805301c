"""Poisson regression with a Gaussian prior on the weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from snpf_dynamax.core.tuning_stats import ByState, PerUnit, TuningStats

Features = Float[np.ndarray, "states features"]
AtStates = Float[np.ndarray, " states"]

_BIAS_DEVIATION = 3.0  # about the log of the mean rate, so that the bias is all but free
_MAX_ITERATIONS = 20  # about six suffice
_LONGEST_STEP, _SMALL_STEP = 2.0, 0.15  # in log rate; Newton's next step would be about its square
# The curvature is kept until the log rates move this far: at a usual spike, or anywhere.
_STALE_USUAL, _STALE_LONGEST = 0.3, 1.5


class Regression(NamedTuple):
    weights: Float[np.ndarray, "features units"]
    biases: PerUnit
    log_evidences: PerUnit
    """By Laplace's approximation, up to a constant for each unit."""

    def log_rates(self, features: Features) -> ByState:
        return features @ self.weights + self.biases


def poisson_regression(
    features: Features, stats: TuningStats, start: ByState | None = None
) -> Regression:
    """The most probable ``log rate = features weights + bias``, if weights are standard normal.

    It is iteratively reweighted least squares, from the log rates ``start`` or from flat ones.
    """
    visited = np.flatnonzero(stats.seconds.any(axis=1))
    design = with_bias(features[visited])
    levels = np.log((stats.counts.sum(axis=0) + 0.3) / (stats.seconds.sum(axis=0) + 1))
    weights = np.empty((len(levels), design.shape[1]), np.float32)
    log_evidences = np.empty(len(levels))
    for unit, level in enumerate(levels.astype(np.float32)):
        counts = stats.counts[visited, unit].astype(np.float32)
        exposure = stats.seconds[visited, unit].astype(np.float32) * np.exp(level)
        logs = np.zeros_like(counts) if start is None else start[visited, unit] - level
        weights[unit], log_evidences[unit] = fit_unit(design, counts, exposure, logs)
    biases = (levels + _BIAS_DEVIATION * weights[:, -1]).astype(np.float32)
    return Regression(weights[:, :-1].T, biases, log_evidences)


def with_bias(features: Features) -> Features:
    design = np.column_stack([features, np.full(len(features), _BIAS_DEVIATION)])
    return np.asfortranarray(design, np.float32)


def fit_unit(
    design: Features, counts: AtStates, exposure: AtStates, logs: AtStates
) -> tuple[Float[np.ndarray, " features"], float]:
    """The weights and the log evidence, for counts with means ``exposure exp(design weights)``.

    ``logs`` is a guess at ``design weights``.
    """
    weights = np.zeros(design.shape[1], np.float32)
    fitted = np.zeros_like(logs)
    is_seen = exposure > 0
    travelled = np.inf
    for _ in range(_MAX_ITERATIONS):
        expected = exposure * np.exp(logs)
        if travelled > 1:
            scaled = design * np.sqrt(expected)[:, None]
            curvature = (scaled.T @ scaled).astype(float)
            # The sums are rounded to 32 bits, which for a million spikes could outweigh the prior.
            curvature.flat[:: len(weights) + 1] += 1 + 1e-6 * expected.sum()
            root, travelled = lapack.dpotrf(curvature.T, overwrite_a=True, clean=False)[0], 0.0
        gradient = (counts + expected * (logs - fitted - 1)) @ design - weights
        weights += lapack.dpotrs(root, gradient)[0]
        fitted = design @ weights
        step = (fitted - logs) * is_seen
        length = np.abs(step).max(initial=0)
        logs = logs + step / max(1, length / _LONGEST_STEP)
        if length < (_SMALL_STEP / 3 if travelled else _SMALL_STEP):
            break
        usual_length = np.sqrt(expected @ step**2 / expected.sum())
        travelled += max(usual_length / _STALE_USUAL, length / _STALE_LONGEST)
    log_posterior = (
        np.sum(counts * logs - exposure * np.exp(logs), dtype=float) - weights @ weights / 2
    )
    return weights, log_posterior - np.log(root.diagonal()).sum()
