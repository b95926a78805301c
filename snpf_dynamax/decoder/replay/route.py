"""Laying an arena's places on one axis, so that an event can be drawn or fitted against time."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from snpf_dynamax.decoder.place_maps import PlaceMaps

_ROWS = 64
_BLUR = 1.0  # rows; places are not evenly spaced along a route


class Route(NamedTuple):
    along: Float[np.ndarray, " places"]
    """In the behaviour's units."""
    label: str

    @classmethod
    def from_ends(cls, maps: PlaceMaps, ends: Float[np.ndarray, "2 dim"]) -> Self:
        """A line's own coordinate, or else the distance from a place behind the event's start."""
        space = maps.space
        if space.dim == 1:
            return cls(space.restore(maps.points)[:, 0], space.labels[0])
        from_origin, from_destination = maps.distances[maps.nearest(np.nan_to_num(ends))]
        behind = np.argmax(from_destination - from_origin / 2)
        unit = f" ({space.unit})" if space.unit else ""
        return cls(space.length_scale * maps.distances[behind], f"along the route{unit}")

    @property
    def edges(self) -> Float[np.ndarray, " rows+1"]:
        margin = np.ptp(self.along) / _ROWS
        return np.linspace(self.along.min() - margin, self.along.max() + margin, _ROWS + 1)

    def density(self, mass: Float[np.ndarray, "bins places"]) -> Float[np.ndarray, "bins rows"]:
        edges = self.edges
        offsets = (self.along[:, None] - (edges[1:] + edges[:-1]) / 2) / (edges[1] - edges[0])
        spread = np.exp(-((offsets / _BLUR) ** 2) / 2)
        return mass @ (spread / spread.sum(axis=1, keepdims=True))
