"""Poisson regression with a Gaussian prior on the weights, for many units at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from snpf_dynamax.core.tuning_stats import ByState, PerUnit, TuningStats

Features = Float[np.ndarray, "states features"]

_BIAS_DEVIATION = 3.0  # about the log of the mean rate, so that the bias is all but free
_MAX_ITERATIONS = 15  # about five suffice
_LONGEST_STEP, _SMALL_STEP = 2.0, 0.15  # in log rate; Newton's next step would be about its square
_NUMBERS_AT_ONCE = 2**20  # in each working array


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
    design = np.column_stack([features[visited], np.full(len(visited), _BIAS_DEVIATION)])
    design = np.asfortranarray(design, np.float32)
    units = stats.counts.shape[1]
    levels = np.log((stats.counts.sum(axis=0) + 0.3) / (stats.seconds.sum(axis=0) + 1))
    weights = np.empty((units, design.shape[1]), np.float32)
    log_evidences = np.empty(units)
    for group in np.array_split(
        np.arange(units), min(1 + units * len(design) // _NUMBERS_AT_ONCE, units)
    ):
        own = stats[np.ix_(visited, group)]
        level = levels[group].astype(np.float32)
        offsets = np.zeros_like(own.counts) if start is None else start[visited][:, group] - level
        arrays = own.counts, own.seconds * np.exp(level), offsets
        by_unit = (np.array(values.T, np.float32, order="C") for values in arrays)
        weights[group], log_evidences[group] = _newton(design, *by_unit)
    biases = (levels + _BIAS_DEVIATION * weights[:, -1]).astype(np.float32)
    return Regression(weights[:, :-1].T, biases, log_evidences)


def _newton(
    design: Features, counts: np.ndarray, exposure: np.ndarray, logs: np.ndarray
) -> tuple[Float[np.ndarray, "units features"], PerUnit]:
    """For ``(units, states)`` counts whose means are ``exposure exp(logs)``."""
    size = design.shape[1]
    weights = np.zeros((len(counts), size), np.float32)
    log_determinants = np.zeros(len(counts))
    active = np.arange(len(counts))
    for _ in range(_MAX_ITERATIONS):
        expected = exposure[active] * np.exp(logs[active])
        targets = (expected * (logs[active] - 1) + counts[active]) @ design
        # The sums are rounded to 32 bits, which for a million spikes could outweigh the prior.
        ridges = 1 + 1e-6 * expected.sum(axis=1)
        for unit, roots, target, ridge in zip(
            active, np.sqrt(expected), targets, ridges, strict=True
        ):
            curvature = blas.ssyrk(1.0, design * roots[:, None], trans=1).astype(float)
            curvature.flat[:: size + 1] += ridge
            root, weights[unit], _ = lapack.dposv(curvature, target, overwrite_a=True)
            log_determinants[unit] = np.log(root.diagonal()).sum()
        steps = weights[active] @ design.T - logs[active]
        lengths = np.max(np.abs(steps) * (exposure[active] > 0), axis=1, initial=0)
        logs[active] += steps / np.maximum(1, lengths / _LONGEST_STEP)[:, None]
        active = active[lengths >= _SMALL_STEP]
        if len(active) == 0:
            break
    log_likelihoods = (counts * logs - exposure * np.exp(logs)).sum(axis=1, dtype=float)
    return weights, log_likelihoods - (weights**2).sum(axis=1) / 2 - log_determinants
