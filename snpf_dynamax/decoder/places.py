"""Whole posteriors, on evenly spaced places."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import spatial, special

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.decoder.track import Points, Track

Mass = Float[np.ndarray, "bins places"]
Columns = Float[np.ndarray, "bins dim"]

# Along the longest side, by dimension: about as far apart as learned states are.
_PLACES_ACROSS = {1: 100, 2: 32, 3: 12}
_PLACES_ON_A_TRACK = 250
_BLUR = 0.7  # spacings; a Gaussian this wide keeps its mean when it is sampled at the places
_MARGIN = 2.5  # spacings around the outermost states, which hold all but 0.1% of that Gaussian
_AT_ONCE = 2048  # bins; the working arrays then take tens of megabytes


class NoWholePosteriorError(ValueError):
    """It would be too large. This is raised before any decoding."""


class Belief(NamedTuple):
    """One model's posterior over position. Without ``mass`` on ``states``, it is Gaussian."""

    means: Columns
    variances: Columns
    states: Points | None = None
    mass: Float[np.ndarray, "bins states"] | None = None


@dataclass(frozen=True)
class Places:
    """Points that each stand for the same length, area or volume, in standard units."""

    points: Points
    spacing: float
    circular: bool = False
    on_a_track: bool = False

    @classmethod
    def around(cls, states: Points, circular: bool, track: Track | None) -> Self:
        """The places near any of ``states``."""
        if track is not None:
            spacing = float(track._lengths.sum()) / _PLACES_ON_A_TRACK
            return cls(track._spaced(_PLACES_ON_A_TRACK), spacing, on_a_track=True)
        across = _PLACES_ACROSS[states.shape[1]]
        if circular:
            return cls(np.arange(across)[:, None] * 2 * np.pi / across, 2 * np.pi / across, True)
        spacing = float(np.ptp(states, axis=0).max()) / across
        reach = _MARGIN * spacing
        limits = zip(states.min(axis=0) - reach, states.max(axis=0) + reach, strict=True)
        axes = [np.arange(low, high, spacing) for low, high in limits]
        lattice = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1)).T
        return cls(lattice[spatial.KDTree(states).query(lattice)[0] < reach], spacing)

    def size(self, scale: float) -> float:
        """Of each place, where one standard unit is ``scale`` long."""
        return (scale * self.spacing) ** (1 if self.on_a_track else self.points.shape[1])

    def _gaussians(self, means: Points, variances: Points | float) -> Mass:
        offsets = self.points - means[:, None]
        offsets = short_way(offsets) if self.circular else offsets
        blurred = np.broadcast_to(variances + (_BLUR * self.spacing) ** 2, means.shape)
        mass = special.softmax(-np.sum(offsets**2 / blurred[:, None], axis=-1) / 2, axis=1)
        return np.where(mass > 1e-8, mass, 0).astype(np.float32)  # subnormal products are slow

    def mass(self, belief: Belief) -> Mass:
        if belief.states is not None and belief.mass is not None:
            return belief.mass @ self._gaussians(belief.states, 0.0)
        parts = [
            self._gaussians(belief.means[rows], belief.variances[rows])
            for rows in _chunks(len(belief.means))
        ]
        return np.concatenate(parts)

    def nearest(self, positions: Points) -> Int[np.ndarray, " count"]:
        if self.circular:
            return np.round(positions[:, 0] / self.spacing).astype(int) % len(self.points)
        return spatial.KDTree(self.points).query(positions)[1]


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + _AT_ONCE) for first in range(0, count, _AT_ONCE)]


def densest(mass: Mass, share: float) -> Bool[np.ndarray, "bins places"]:
    """In each bin, the fewest places that together hold ``share`` of the mass."""
    inside = np.empty(mass.shape, bool)
    for rows in _chunks(len(mass)):
        ranked = np.sort(mass[rows], axis=1)[:, ::-1]
        totals = np.cumsum(ranked, axis=1, dtype=float)
        last = np.argmax(totals >= share * totals[:, -1:], axis=1)
        inside[rows] = mass[rows] >= np.take_along_axis(ranked, last[:, None], axis=1)
    return inside
