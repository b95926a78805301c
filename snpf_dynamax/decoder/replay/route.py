"""Laying an arena's places on one axis, so that an event can be drawn against time."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from snpf_dynamax.decoder.replay.result import Replay

_ROWS = 64
_BLUR = 1.0  # rows; places are not evenly spaced along a route


class Route(NamedTuple):
    along: Float[np.ndarray, " places"]
    label: str

    @classmethod
    def of(cls, replay: Replay, index: int) -> Self:
        """A line's own coordinate, or else the distance from a place behind the event's start."""
        terrain, behaviour = replay._scene.terrain, replay._scene.behaviour
        if terrain.points.shape[1] == 1:
            return cls(behaviour.means(terrain.points)[:, 0], behaviour.labels[0])
        ends = np.nan_to_num(
            behaviour.frame.inward([replay.origin[index], replay.destination[index]])
        )
        from_origin, from_destination = terrain.distances[terrain.nearest(ends)]
        behind = np.argmax(from_destination - from_origin / 2)
        unit = f" ({behaviour.unit})" if behaviour.unit else ""
        return cls(behaviour.frame.scale * terrain.distances[behind], f"along the route{unit}")

    @property
    def edges(self) -> Float[np.ndarray, " rows+1"]:
        margin = np.ptp(self.along) / _ROWS
        return np.linspace(self.along.min() - margin, self.along.max() + margin, _ROWS + 1)

    def density(self, mass: Float[np.ndarray, "bins places"]) -> Float[np.ndarray, "bins rows"]:
        edges = self.edges
        offsets = (self.along[:, None] - (edges[1:] + edges[:-1]) / 2) / (edges[1] - edges[0])
        spread = np.exp(-((offsets / _BLUR) ** 2) / 2)
        return mass @ (spread / spread.sum(axis=1, keepdims=True))
