"""A recording's spikes beside a decoder's maps, from which any event can be decoded."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core import spans
from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.spans import Times
from snpf_dynamax.decoder.fitted import Behaviour
from snpf_dynamax.decoder.replay.modes import Modes
from snpf_dynamax.decoder.replay.shuffles import BySpike
from snpf_dynamax.decoder.replay.terrain import Terrain
from snpf_dynamax.decoder.track import Points
from snpf_dynamax.recordings.observed import Observed

_PEAK_RADIUS = 0.15  # of the extent: a path is the posterior's mean within this of its densest part


class ReplayEvent(NamedTuple):
    """One event in full. Get it as ``replay.event(index)``.

    Attributes:
        time: Each bin's middle.
        places: ``(places, columns)``, in the behaviour's units.
        mass: ``(bins, places)`` probabilities, given all the event's spikes.
        mode_probabilities: ``(bins, 3)``: stationary, continuous and fragmented.
        path: ``(bins, columns)``: the middle of each bin's highest peak.
        spike_times: Seconds.
        spike_units: Each spike's unit or, if it is unsorted, its likeliest cell.
        spike_places: The row of ``places`` at which that unit fires most.
        spike_weights: How much it says of the place: about 1 or more, or near 0 if it is untuned.

    Example:
        >>> import snpf_dynamax as sd
        >>> decoder = sd.Decoder(progress=False).fit(sd.scenarios.track_recording())
        >>> decoder.replay(sd.scenarios.track_rest()).event(0).mode_probabilities.shape[1]
        3
    """

    time: Times
    places: Points
    mass: Float[np.ndarray, "bins places"]
    mode_probabilities: Float[np.ndarray, "bins modes"]
    path: Points
    spike_times: Times
    spike_units: NDArray
    spike_places: Int[np.ndarray, " spikes"]
    spike_weights: Float[np.ndarray, " spikes"]

    def __repr__(self) -> str:
        return describe("ReplayEvent", self._asdict())


class Heard(NamedTuple):
    """An event's spikes."""

    offsets: Times
    """Seconds from its start."""
    units: Int[np.ndarray, " spikes"]
    logs: BySpike
    """The log chance at each place that it was this unit which fired, given that one did."""

    @property
    def weights(self) -> Float[np.ndarray, " spikes"]:
        """How much each spike says of the place: a usual place cell's about 1, or more."""
        return self.logs.std(axis=1) + 1e-9


@dataclass(frozen=True)
class Scene:
    terrain: Terrain
    modes: Modes
    bin_width: float
    behaviour: Behaviour
    unit_names: NDArray
    times: Times
    """In order."""
    shares: sparse.csr_array
    observed: Observed

    def _listening(self, start: float, end: float) -> Bool[np.ndarray, " units"]:
        """The units that were observed for any of this time."""
        limits = np.array([start, end])
        heard = [np.ptp(spans.elapsed(own, limits)) > 0 for own in self.observed.schedules]
        return np.array(heard)[self.observed.schedule_of]

    def heard(self, start: float, end: float) -> Heard:
        """The overall rate of a burst says nothing of the place, so only who fired is used."""
        rows, terrain = slice(*np.searchsorted(self.times, [start, end])), self.terrain
        shares, trusted = self.shares[rows].toarray(), self._listening(start, end) * terrain.powers
        fired = np.flatnonzero(shares.any(axis=0))
        rates = terrain.rates[fired] * terrain.powers[fired, None]
        chances = rates / np.maximum(trusted @ terrain.rates, rates)
        logs = (shares[:, fired] * terrain.powers[fired]) @ np.log(chances)
        return Heard(self.times[rows] - start, shares.argmax(axis=1), logs)

    def bins_of(self, heard: Heard) -> Int[np.ndarray, " spikes"]:
        return (heard.offsets / self.bin_width).astype(int)

    def decode(self, start: float, end: float, heard: Heard) -> ReplayEvent:
        bins, terrain = self.bins_of(heard), self.terrain
        count = max(int(np.ceil((end - start) / self.bin_width - 1e-6)), bins.max(initial=0) + 1)
        log_likelihoods = np.zeros((count, len(terrain.points)))
        np.add.at(log_likelihoods, bins, heard.logs)
        joint = self.modes.smoothed(log_likelihoods)
        mass = joint.sum(axis=1)
        return ReplayEvent(
            time=start + (np.arange(count) + 0.5) * self.bin_width,
            places=self.behaviour.means(terrain.points),
            mass=mass,
            mode_probabilities=joint.sum(axis=2),
            path=self.behaviour.means(self._path(mass)),
            spike_times=start + heard.offsets,
            spike_units=self.unit_names[heard.units],
            spike_places=terrain.peaks[heard.units],
            spike_weights=heard.weights,
        )

    def _path(self, mass: Float[np.ndarray, "bins places"]) -> Points:
        """A plain mean could lie between two arms of a maze."""
        terrain = self.terrain
        nearness = np.maximum(1 - (terrain.distances / (_PEAK_RADIUS * terrain.extent)) ** 2, 0)
        peaks = (mass @ nearness).argmax(axis=1)
        weights = mass * (nearness[peaks] > 0)
        offsets = terrain.points - terrain.points[peaks, None]
        offsets = short_way(offsets) if terrain.circular else offsets
        shifts = np.einsum("bp,bpd->bd", weights, offsets) / weights.sum(axis=1, keepdims=True)
        return terrain.points[peaks] + shifts

    def distances(self, first: Points, second: Points) -> Float[np.ndarray, " count"]:
        """Along the ground, between positions in the behaviour's units."""
        frame, terrain = self.behaviour.frame, self.terrain
        first, second = np.broadcast_arrays(frame.inward(first), frame.inward(second))
        here, there = terrain.nearest(first), terrain.nearest(second)

        def straight(one: Points, other: Points) -> np.ndarray:
            return np.linalg.norm(
                short_way(one - other) if terrain.circular else one - other, axis=1
            )

        # The places are coarse, so they give only the detour.
        detours = terrain.distances[here, there] - straight(
            terrain.points[here], terrain.points[there]
        )
        return frame.scale * (straight(first, second) + np.maximum(detours, 0))
