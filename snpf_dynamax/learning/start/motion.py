"""Dynamics from the moments of one step."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.types import Params
from snpf_dynamax.learning.start.tables import LeafValues
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.dynamics.diffusions import (
    BrownianMotion,
    LinearDynamics,
    OrnsteinUhlenbeck,
)
from snpf_dynamax.models.dynamics.smooth_motion import IntegratedBrownianMotion
from snpf_dynamax.models.naturals import Extent

Matrix = Float[np.ndarray, "dim dim"]

_LEAST_DECAY, _MOST_DECAY = 1e-4, 0.95  # in a step; beyond, a time constant cannot be told
_LONGEST_MEMORY = 0.98  # of a hidden state, over a step
_LEAST_NOISE = 1e-12  # of a coordinate's variance, so that its logarithm is finite


class Step(NamedTuple):
    """``x' - x = change (x - mean) + noise``, for a state of this ``mean`` and ``covariance``."""

    mean: Float[np.ndarray, " dim"]
    covariance: Matrix
    change: Matrix
    noise: Matrix

    @classmethod
    def along(cls, paths: list[Float[np.ndarray, "bins dim"]], periodic: bool) -> Self | None:
        """By least squares, if there are enough tracked steps."""
        states = np.concatenate([path[:-1] for path in paths])
        steps = np.concatenate([np.diff(path, axis=0) for path in paths])
        if periodic:
            steps[:, 0] = short_way(steps[:, 0])
        known = np.isfinite(steps).all(axis=1)
        if known.sum() <= states.shape[1] + 1:
            return None
        mean, spread = states[known].mean(axis=0), states[known].std(axis=0) + 1e-30
        offsets, steps = states[known] - mean, steps[known]
        change = np.linalg.lstsq(offsets / spread, steps)[0].T / spread
        residuals = steps - offsets @ change.T
        return cls(
            mean, offsets.T @ offsets / len(steps), change, residuals.T @ residuals / len(steps)
        )

    def stationary(self, extent: Extent) -> Self:
        """The nearest step that keeps a state of this ``extent`` as it is."""
        spread, identity = extent.spread, np.eye(len(extent.spread))
        left, memories, right = np.linalg.svd(identity + self.change * spread / spread[:, None])
        kept = left * np.minimum(memories, _LONGEST_MEMORY) @ right
        change = spread[:, None] * (kept - identity) / spread
        noise = np.outer(spread, spread) * (identity - kept @ kept.T)
        return type(self)(extent.centre, np.diag(spread**2), change, noise)

    def shortened(self, parts: int) -> Self:
        """One of so many equal parts of it."""
        change = self.change / parts
        stretch = (parts - 1) * change @ self.covariance @ change.T
        return self._replace(change=change, noise=self.noise / parts + stretch)


def _noise(covariance: Matrix, sigma: np.ndarray) -> np.ndarray:
    """In the form of ``sigma``: deviations, or the leading columns of a loading."""
    if sigma.ndim < 2:
        return np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance)
    loading = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
    return np.pad(loading, ((0, 0), (0, sigma.shape[1])))[:, : sigma.shape[1]]


def motion(dynamics: Dynamics, params: Params, step: Step, dt: float) -> LeafValues:
    """For the built-in dynamics that are linear. Others have nothing here."""
    noise = step.noise + _LEAST_NOISE * np.diag(np.diag(step.covariance))
    whole = noise + step.change @ step.covariance @ step.change.T
    alone = -np.diag(step.change @ step.covariance) / (np.diag(step.covariance) + 1e-300)
    decays = np.clip(alone, _LEAST_DECAY, _MOST_DECAY)
    if isinstance(dynamics, LinearDynamics):
        weights, sigma = step.change / dt, _noise(noise / dt, params.sigma)
        return {"weights": weights, "bias": -weights @ step.mean, "sigma": sigma}
    if isinstance(dynamics, OrnsteinUhlenbeck):
        tau = -dt / np.log1p(-decays)
        return {"tau": tau, "sigma": np.sqrt(2 * np.diag(step.covariance) / tau)}
    if isinstance(dynamics, BrownianMotion):
        return {"sigma": _noise(whole / dt, params.sigma)}
    if isinstance(dynamics, IntegratedBrownianMotion):
        half = len(decays) // 2
        sigma = _noise(whole[half:, half:] / dt, params.sigma)
        return {"friction": decays[half:] / dt, "sigma": sigma}
    return {}
