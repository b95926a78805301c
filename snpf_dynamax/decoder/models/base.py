"""What every fitted model offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from snpf_dynamax.core.tuning_stats import PerUnit
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.state_space import PerColumn, Points, StateSpace

if TYPE_CHECKING:
    from snpf_dynamax.core.backend import Backend
    from snpf_dynamax.decoder.filters.base import OnlineFilter
    from snpf_dynamax.ssm import PointProcessSSM

MAX_MAPPED_DIM = 3  # a path cannot fill a space of more columns
IGNORED_SCALE = 1e3  # of a coordinate that tells no states apart
_FEW_STATES = 400
_PLANE_GRID_POINTS = 45  # a little finer than the rate maps


class Support(NamedTuple):
    """States that stand for all that a model can reach, and its rates there."""

    positions: Points
    velocities: Points
    occupancy: Float[np.ndarray, " states"]
    rates: Float[np.ndarray, "units states"]

    @property
    def speeds(self) -> Float[np.ndarray, " states"]:
        return np.linalg.norm(self.velocities, axis=1)

    @property
    def usual_speed(self) -> float:
        """The root of the mean square."""
        return float(np.sqrt(self.occupancy @ self.speeds**2))


def spread_rows(count: int) -> Int[np.ndarray, " few"]:
    """Of a support with so many states, enough to stand for all."""
    return np.linspace(0, count - 1, min(_FEW_STATES, count)).astype(int)


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel(ABC):
    """Plain arrays in standard units. Only ``to_ssm`` and the JAX backends import JAX.

    Attributes:
        settings: What it was fitted with.
        space: What it decodes.
        tempering: The power on each unit's likelihood.
    """

    has_rate_maps: ClassVar[bool] = True

    settings: Settings
    space: StateSpace
    tempering: PerUnit

    @property
    @abstractmethod
    def support(self) -> Support:
        """For replay, pictures and the checks of the units."""

    @property
    def visited_support(self) -> Support:
        """The same with the velocities that the animal took, and the time that it spent at each."""
        return self.support

    @abstractmethod
    def to_ssm(self, bin_width: float, space: StateSpace) -> "PointProcessSSM":
        """The same model for dynamax, in the units of ``space``."""

    def online_filter(self, bin_width: float, seed: int) -> "OnlineFilter":
        """Its own filter, at the start."""
        from snpf_dynamax.decoder.filters.backend import BackendFilter

        return BackendFilter(self, bin_width, seed)

    @property
    def positions(self) -> Points:
        """Points that span the places that it can reach."""
        return self.support.positions

    @property
    def prior_variances(self) -> PerColumn:
        positions, _, occupancy, _ = self.support
        mean = self.space.average(positions, occupancy)
        return occupancy @ self.space.difference(positions, mean) ** 2

    def _backend(self) -> "Backend":
        from snpf_dynamax.backends.by_name import make_backend

        grid_points = _PLANE_GRID_POINTS if self.space.dim == 2 else None
        particles = self.settings.num_particles or 1000
        return make_backend(str(self.settings.backend), particles, grid_points)
