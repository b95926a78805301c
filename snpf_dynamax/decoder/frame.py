"""The change from standard units, in which a path is about one across, to the behaviour's."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Frame:
    """Behaviour is ``offset + scale * position``, for a position in standard units."""

    offset: Float[np.ndarray, " dim"]
    scale: float

    def origin(self, state_dim: int) -> Float[np.ndarray, " state_dim"]:
        """The offset of a whole state. Velocities are only scaled."""
        origin = np.zeros(state_dim)
        origin[: len(self.offset)] = self.offset[:state_dim]
        return origin

    def outward(self, states: ArrayLike) -> Float[np.ndarray, "... state_dim"]:
        """States in the behaviour's units."""
        standard = np.asarray(states, float)
        return self.origin(standard.shape[-1]) + self.scale * standard

    def inward(self, positions: ArrayLike) -> Float[np.ndarray, "... dim"]:
        """Positions in standard units."""
        return (np.asarray(positions, float) - self.offset) / self.scale


STANDARD = Frame(np.zeros(0), 1.0)
