"""Decoding brief windows around a running animal, with no dynamics that could flatten a sweep."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from snpf_dynamax.decoder.place_maps import PlaceMaps
from snpf_dynamax.decoder.state_space import Points

ByPlace = Float[np.ndarray, "windows places"]

_PROBE = (
    0.05  # of the extent; a place's distances from points so far ahead and behind give its side
)
_LEAST_GAIN = 0.15  # so that noise is never magnified by more than its inverse
_CLASSES = 5  # of windows, by how many spikes they hold


class Offsets(NamedTuple):
    """Each window's posterior of the distance ahead, beside its prior."""

    shift: Float[np.ndarray, " windows"]
    """The posterior's mean, less the prior's."""
    gain: Float[np.ndarray, " windows"]
    """The share of the prior's variance that the spikes removed."""

    def unbiased(self, spikes: Float[np.ndarray, " windows"]) -> Float[np.ndarray, " windows"]:
        """A posterior mean follows the truth by the mean gain, so it is divided by that."""
        classes = np.minimum(np.round(spikes), _CLASSES).astype(int)
        gains = np.bincount(classes, self.gain) / np.maximum(np.bincount(classes), 1)
        return self.shift / np.maximum(gains[classes], _LEAST_GAIN)


class Surroundings(NamedTuple):
    """The places as the animal sees them in each window."""

    ahead: ByPlace
    prior: ByPlace
    headings: Int[np.ndarray, " windows"]


@dataclass(frozen=True)
class LookAhead:
    """``reach`` is the deviation of a Gaussian prior around the animal, along the ground."""

    maps: PlaceMaps
    reach: float

    def _distances(self, positions: Points) -> ByPlace:
        straight = self.maps.space.distances(positions, self.maps.points)
        return (straight + self.maps.detours[straight.argmin(axis=1)]).astype(np.float32)

    def surroundings(self, positions: Points, velocities: Points) -> Surroundings:
        """``ahead = (d_behind² - d_before²) / 4δ``: along a track, or the projection in a plane."""
        probe = _PROBE * self.maps.space.extent
        step = probe * velocities / np.linalg.norm(velocities, axis=1, keepdims=True)
        behind, before = (self._distances(positions + side * step) ** 2 for side in (-1, 1))
        logs = -(behind + before) / np.float32(4 * self.reach**2)
        prior = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -20))
        prior /= prior.sum(axis=1, keepdims=True)
        ahead = (behind - before) / np.float32(4 * probe)
        return Surroundings(ahead, prior, self.maps.headed.nearest(velocities))

    def posteriors(
        self,
        around: Surroundings,
        counts: sparse.csr_array,
        is_observed: Bool[np.ndarray, " units"],
    ) -> ByPlace:
        """From which units fired, under the maps for the animal's running direction."""
        logs = np.empty_like(around.prior)
        for heading in np.unique(around.headings):
            rows = np.flatnonzero(around.headings == heading)
            logs[rows] = self.maps.by_heading[heading].who_fired(counts[rows], is_observed)
        mass = around.prior * np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -40))
        return mass / mass.sum(axis=1, keepdims=True)


def offsets_of(around: Surroundings, posteriors: ByPlace) -> Offsets:
    def moments(mass: ByPlace) -> tuple[np.ndarray, np.ndarray]:
        mean = np.vecdot(mass, around.ahead)
        return mean, np.vecdot(mass, around.ahead**2) - mean**2

    (mean, variance), (prior_mean, prior_variance) = moments(posteriors), moments(around.prior)
    gain = 1 - variance / np.maximum(prior_variance, 1e-12)
    return Offsets(mean - (1 - gain) * prior_mean, gain)
