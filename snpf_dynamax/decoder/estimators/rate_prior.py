"""Smooth rates at learned states: a Gaussian-process prior on each unit's log rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from snpf_dynamax.decoder.estimators.poisson_regression import Features
from snpf_dynamax.decoder.state_space import Points

_SPARE_RANK = 20  # sharpens the random sketch


@dataclass(frozen=True)
class RatePrior:
    """The log rate has parts in place, in speed, in velocity, and in place and velocity together.

    Attributes:
        widths: Of the kernel in place, as shares of the extent: a usual field's, and an
            interneuron's. Each unit's fits are averaged by their evidence.
        narrow_width, many_states: A third, past so many states. With fewer it falls between them.
        broadening: A second kernel is so much wider, for the broad slopes under narrow fields.
        speed_width, velocity_width: Shares of the usual speed: rest against walking; a direction.
        in_place, in_speed, in_velocity, in_both: The parts' variances. With half as much, weak
            fields are smoothed away. A whole population's tuning to speed alone did not last.
        context_width, in_context, in_place_and_context: Each other variable adds a part of its own,
            and one by which it changes the map.
        states_per_feature, ranks: The covariance's rank, and its limits. Twice it changed no score.
    """

    widths: tuple[float, ...] = (0.06, 0.16)
    narrow_width: float = 0.025
    many_states: int = 700
    broadening: float = 2.5
    speed_width: float = 0.3
    velocity_width: float = 1.0
    in_place: float = 1.5
    in_speed: float = 0.05
    in_velocity: float = 0.4
    in_both: float = 0.8
    context_width: float = 0.25
    in_context: float = 0.4
    in_place_and_context: float = 0.5
    states_per_feature: int = 8
    ranks: tuple[int, int] = (48, 160)

    def bases(
        self, place: Points, motion: Points, contexts: Sequence[Points] = ()
    ) -> list[Features]:
        """For each width, functions whose sum with standard normal weights follows the prior."""
        widths = self.widths + (self.narrow_width,) * (len(place) > self.many_states)
        in_velocity = _kernel(motion, self.velocity_width)
        in_speed = _kernel(np.linalg.norm(motion, axis=1, keepdims=True), self.speed_width)
        rank = int(np.clip(len(place) // self.states_per_feature, *self.ranks))
        in_context = sum(_kernel(context, self.context_width) for context in contexts)
        bases = []
        for width in widths:
            in_place = _kernel(place, width) + _kernel(place, self.broadening * width)
            covariance = self.in_place * in_place + self.in_speed * in_speed
            covariance += in_velocity * (self.in_velocity + self.in_both * in_place)
            if contexts:
                covariance += in_context * (self.in_context + self.in_place_and_context * in_place)
            bases.append(_leading_factor(covariance, rank))
        return bases


def _kernel(points: Points, length: float) -> np.ndarray:
    exponents = cdist(points, points, "sqeuclidean").astype(np.float32) / (-2 * length**2)
    return np.exp(np.maximum(exponents, -30))  # smaller numbers would be subnormal, and slow


def _leading_factor(covariance: np.ndarray, rank: int) -> Features:
    """By Halko, Martinsson and Tropp's (2011) sketch of the leading eigenvectors."""
    shape = len(covariance), rank + _SPARE_RANK
    probes = np.random.default_rng(0).standard_normal(shape, np.float32)
    basis = linalg.qr(covariance @ probes, mode="economic")[0]
    basis = linalg.qr(covariance @ basis, mode="economic")[0]
    variances, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    return (basis @ axes * np.sqrt(np.maximum(variances, 0)))[:, -rank:]
