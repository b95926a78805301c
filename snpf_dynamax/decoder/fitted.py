"""What fitting a decoder finds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.backends.by_name import make_backend
from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.decoder.designs import Design
from snpf_dynamax.decoder.frame import Frame
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.search import Candidate
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.ssm import PointProcessSSM

_PLANE_GRID_POINTS = 45  # a little finer than the rate maps


@dataclass(frozen=True)
class Behaviour:
    """What the decoded quantity was like in training."""

    frame: Frame
    mean: Float[np.ndarray, " dim"]
    period: float
    """A full turn, or 0 if it does not wrap."""
    low: float
    """Where a turn starts."""
    names: NDArray | None = None
    units: NDArray | None = None

    def wrap(self, states: NDArray) -> NDArray:
        """States with any angle in the range that the training angles used."""
        if self.period:
            states[..., 0] = (states[..., 0] - self.low) % self.period + self.low
        return states

    def means(self, standard: ArrayLike) -> NDArray:
        return self.wrap(self.frame.outward(standard))

    def covariances(self, standard: ArrayLike | None) -> NDArray:
        return self.frame.scale**2 * np.asarray(standard, float)


@dataclass(frozen=True)
class Fitted:
    """All that fitting found. Filters run in standard units, so no choice of unit changes them."""

    design: Design
    behaviour: Behaviour
    unit_names: NDArray
    bin_width: float
    settings: Settings
    candidates: list[Candidate]
    mean_rates: NDArray | None = None
    """Each unit's spikes per second in training. Version 1 did not keep them."""

    @cached_property
    def backend(self) -> Backend:
        grid_points = _PLANE_GRID_POINTS if len(self.behaviour.mean) == 2 else None
        name, particles = str(self.settings.backend), self.settings.num_particles or 1000
        return make_backend(name, particles, grid_points)

    @cached_property
    def standard_model(self) -> PointProcessSSM:
        return self.design.build(self.bin_width, self.backend)

    @cached_property
    def model(self) -> PointProcessSSM:
        if self.behaviour.period:
            return self.standard_model
        return self.design.build(self.bin_width, self.backend, self.behaviour.frame)

    def decoded(self, time: NDArray, posterior: Posterior) -> Decoded:
        """A posterior of the standard model, in the behaviour's units."""
        behaviour = self.behaviour
        causal = Decoded(
            time=time,
            filtered_means=behaviour.means(posterior.filtered_means),
            filtered_covariances=behaviour.covariances(posterior.filtered_covariances),
            training_mean=behaviour.mean,
            period=behaviour.period,
            unit_names=self.unit_names,
            position_names=behaviour.names,
            position_units=behaviour.units,
        )
        if posterior.smoothed_means is None:
            return causal
        return replace(
            causal,
            smoothed_means=behaviour.means(posterior.smoothed_means),
            smoothed_covariances=behaviour.covariances(posterior.smoothed_covariances),
        )
