"""The decoded variables: their names, their units and their geometry."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike, NDArray
from scipy import spatial

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.printing import axis_labels

Points = Float[np.ndarray, "count dim"]
PerColumn = Float[np.ndarray, " dim"]

_RESOLUTION = 2.0**16  # steps to which a path is rounded: far below any tracker's noise


@dataclass(frozen=True)
class StateSpace:
    """Behaviour is ``offset + scale * position``, for a position in standard units.

    In those a path is about one across, and an angle is in radians. Models work in them, so no
    choice of unit changes a result. A state is a position, followed by any velocities.

    Attributes:
        offset, scale: Of each column.
        period: A full turn, or 0 for a column that does not wrap.
        low: Where a turn starts.
        mean: The behaviour's mean in training.
        names, units: Files of 0.1.0 have none.
    """

    offset: PerColumn
    scale: PerColumn
    period: PerColumn
    low: PerColumn
    mean: PerColumn
    names: NDArray | None = None
    units: NDArray | None = None

    @classmethod
    def from_behaviour(
        cls, tracked: Points, period: PerColumn, low: PerColumn, names: NDArray, units: NDArray
    ) -> Self:
        """Columns that do not wrap share one scale, which keeps their geometry."""
        offset = np.where(period > 0, 0, tracked.mean(axis=0))
        scale = np.where(period > 0, period / (2 * np.pi), np.ptp(tracked, axis=0).max())
        space = cls(offset, scale, period, low, offset, names, units)
        return replace(space, mean=space.restore(space.average(space.standardize(tracked))))

    @property
    def dim(self) -> int:
        return len(self.offset)

    @property
    def is_angle(self) -> Bool[np.ndarray, " dim"]:
        return self.period > 0

    @property
    def is_ring(self) -> bool:
        return bool(self.is_angle.all())

    @property
    def extent(self) -> float:
        """How far a path reaches in standard units. For an angle, the circle's diameter."""
        return 2.0 if self.is_ring else 1.0

    @property
    def length_scale(self) -> float:
        """Of distances: one standard unit in the behaviour's."""
        return float(self.scale[0])

    @property
    def labels(self) -> list[str]:
        return axis_labels(self.dim, self.names, self.units, float(self.period[0]))

    @property
    def unit(self) -> str:
        """Of distances, if all the columns have the same."""
        units = set() if self.units is None else set(map(str, self.units))
        return units.pop() if len(units) == 1 else ""

    @property
    def standard(self) -> Self:
        """The same geometry, for behaviour that is already in standard units."""
        zeros = np.zeros(self.dim)
        return type(self)(zeros, zeros + 1, 2 * np.pi * self.is_angle, zeros, zeros)

    def axes(self, state_dim: int) -> Float[np.ndarray, "4 state_dim"]:
        """The offset, scale, period and low of a whole state. Velocities are only scaled."""
        axes = np.zeros((4, state_dim))
        axes[:, : self.dim] = self.offset, self.scale, self.period, self.low
        axes[1] = np.resize(self.scale, state_dim)
        return axes

    def standardize(self, positions: ArrayLike) -> Points:
        return (np.asarray(positions, float) - self.offset) / self.scale

    def standard_path(self, tracked: Points) -> Points:
        """Rounded, so that metres and pixels give the same numbers, and so the same choices."""
        path = self.standardize(tracked)
        first = path[np.isfinite(path).all(axis=1).argmax()]
        path -= self.is_angle * 2 * np.pi * np.floor(first / (2 * np.pi))
        return np.round(path * _RESOLUTION) / _RESOLUTION

    def unstandardize(self, states: ArrayLike) -> Points:
        """States in the behaviour's units."""
        standard = np.asarray(states, float)
        offset, scale, _, _ = self.axes(standard.shape[-1])
        return offset + scale * standard

    def wrap(self, positions: Points) -> Points:
        """With any angle in the range that the training angles used."""
        turn = np.where(self.is_angle, self.period, 1)
        return np.where(self.is_angle, (positions - self.low) % turn + self.low, positions)

    def restore(self, positions: ArrayLike) -> Points:
        return self.wrap(self.unstandardize(positions))

    # The rest take positions in standard units.

    def difference(self, first: Points, second: Points) -> Points:
        """``first - second``, with angles taken the short way round."""
        plain = first - second
        return np.where(self.is_angle, short_way(plain), plain) if self.is_angle.any() else plain

    def distances(self, first: Points, second: Points) -> Float[np.ndarray, "first second"]:
        if not self.is_angle.any():
            return spatial.distance.cdist(first, second)
        return np.linalg.norm(self.difference(first[:, None], second), axis=-1)

    def nearest(
        self, positions: Points, points: Points
    ) -> tuple[Float[np.ndarray, " count"], Int[np.ndarray, " count"]]:
        """How far each position lies from the nearest of ``points``, and which that is."""
        rows = spatial.KDTree(self.embed(points)).query(self.embed(positions))[1]
        return np.linalg.norm(self.difference(positions, points[rows]), axis=1), rows

    def embed(self, positions: Points) -> Points:
        """Coordinates in which plain means and distances hold: an angle becomes a circle."""
        angles = positions[..., self.is_angle]
        parts = positions[..., ~self.is_angle], np.cos(angles) / 2, np.sin(angles) / 2
        return np.concatenate(parts, axis=-1)

    def unembed(self, points: Points) -> Points:
        lines = np.count_nonzero(~self.is_angle)
        if lines == self.dim:
            return np.array(points, float)
        cosines, sines = np.split(points[..., lines:], 2, axis=-1)
        positions = np.empty((*points.shape[:-1], self.dim))
        positions[..., ~self.is_angle] = points[..., :lines]
        positions[..., self.is_angle] = np.arctan2(sines, cosines) % (2 * np.pi)
        return positions

    def average(self, positions: Points, weights: NDArray | None = None) -> PerColumn:
        return self.unembed(np.average(self.embed(positions), axis=0, weights=weights))
