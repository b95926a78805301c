"""Poisson regression with a Gaussian-process prior on the log rate, at a fixed set of states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.spatial.distance import cdist

from snpf_dynamax.core import poisson

Features = Float[np.ndarray, "nodes rank"]
AtNodes = Float[np.ndarray, " nodes"]

_STATES_PER_FEATURE, _LEAST_RANK, _MOST_RANK = 8, 48, 160  # twice the rank changed no score
_SPARE_RANK = 20  # sharpens the random sketch
# Prior variances of the log rate's parts. With half as much, weak fields are smoothed away. Speed
# alone gets little, because a whole population's tuning to it did not last.
_IN_PLACE, _IN_SPEED, _IN_VELOCITY, _IN_BOTH = 1.5, 0.05, 0.4, 0.8
_WIDER = 2.5  # a second kernel in position, for the broad slopes under narrow fields
_VELOCITY_WIDTH, _SPEED_WIDTH = 1.0, 0.3  # of the usual speed: a direction; rest against walking
_LEVEL_DEVIATION = 3.0  # of the mean log rate, which is then all but free
_MAX_ROUNDS = 15  # about five suffice
_LONGEST_STEP, _SMALL_STEP = 2.0, 0.15  # in log rate; Newton's next step would be about its square


class Fit(NamedTuple):
    weights: Float[np.ndarray, " rank"]
    level: float
    log_evidence: float

    def log_rates(self, features: Features) -> AtNodes:
        return self.level + features @ self.weights


def smooth_features(
    place: Float[np.ndarray, "nodes dim"], motion: Float[np.ndarray, "nodes axes"], width: float
) -> Features:
    """Functions whose sum, with standard normal weights, is a smooth random log rate.

    It has parts in place, in velocity, in speed, and in place and velocity together.
    """

    def kernel(points: np.ndarray, length: float) -> np.ndarray:
        exponents = cdist(points, points, "sqeuclidean").astype(np.float32) / (-2 * length**2)
        return np.exp(np.maximum(exponents, -30))  # smaller numbers would be subnormal, and slow

    in_place = kernel(place, width) + kernel(place, _WIDER * width)
    in_velocity = kernel(motion, _VELOCITY_WIDTH)
    in_speed = kernel(np.linalg.norm(motion, axis=1, keepdims=True), _SPEED_WIDTH)
    covariance = _IN_PLACE * in_place + _IN_SPEED * in_speed
    covariance += in_velocity * (_IN_VELOCITY + _IN_BOTH * in_place)

    # Halko, Martinsson and Tropp's (2011) sketch of the leading eigenvectors.
    rank = int(np.clip(len(place) // _STATES_PER_FEATURE, _LEAST_RANK, _MOST_RANK))
    probes = np.random.default_rng(0).standard_normal((len(place), rank + _SPARE_RANK), np.float32)
    basis = linalg.qr(covariance @ probes, mode="economic")[0]
    basis = linalg.qr(covariance @ basis, mode="economic")[0]
    variances, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    return with_level((basis @ axes * np.sqrt(np.maximum(variances, 0)))[:, -rank:])


def with_level(features: Features) -> Features:
    return np.column_stack([features, np.full(len(features), _LEVEL_DEVIATION)]).astype(np.float32)


def regress(features: Features, spikes: AtNodes, seconds: AtNodes, start: Fit | None = None) -> Fit:
    """One unit's most probable weights by Newton's method, and Laplace's evidence for them."""
    visited = seconds > 0
    design = features[visited]
    spikes, seconds = spikes[visited].astype(np.float32), seconds[visited].astype(np.float32)
    level = float(np.log((spikes.sum() + 0.3) / (seconds.sum() + 1)))
    weights = np.zeros(features.shape[1], np.float32)
    if start is not None:
        weights, level = start.weights, start.level
    identity = np.eye(len(weights))
    for _ in range(_MAX_ROUNDS):
        expected = seconds * np.exp(level + design @ weights)
        scaled = design * np.sqrt(expected)[:, None]
        curvature = scaled.T @ scaled + identity
        # The sum was rounded to 32 bits, which for a million spikes could outweigh the prior.
        curvature += 1e-6 * curvature[-1, -1] / _LEVEL_DEVIATION**2 * identity
        root = linalg.cho_factor(curvature, check_finite=False)
        step = linalg.cho_solve(root, (spikes - expected) @ design - weights, check_finite=False)
        step = step.astype(np.float32)
        length = np.abs(design @ step).max(initial=0)
        weights = weights + step / max(1, length / _LONGEST_STEP)
        if length < _SMALL_STEP:
            break
    log_rates = (level + design @ weights).astype(float)
    log_posterior = poisson.summed(spikes, seconds, log_rates, np.exp(log_rates))
    log_evidence = log_posterior - weights @ weights / 2 - np.log(np.diag(root[0])).sum()
    return Fit(weights, level, float(log_evidence))
