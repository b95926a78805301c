"""A recording's spikes beside a decoder's maps, from which any event can be decoded."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core import spans
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.spans import Times
from snpf_dynamax.decoder.replay.modes import Modes
from snpf_dynamax.decoder.replay.shuffles import BySpike
from snpf_dynamax.decoder.replay.state_space import ReplayStateSpace
from snpf_dynamax.decoder.state_space import Points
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


class EventSpikes(NamedTuple):
    """An event's spikes."""

    offsets: Times
    """Seconds from its start."""
    units: Int[np.ndarray, " spikes"]
    logs: BySpike
    """The log probability at each place that it was this unit which fired, given that one did."""

    @property
    def weights(self) -> Float[np.ndarray, " spikes"]:
        """How much each spike says of the place: a usual place cell's about 1, or more."""
        return self.logs.std(axis=1) + 1e-9


@dataclass(frozen=True)
class EventDecoder:
    places: ReplayStateSpace
    modes: Modes
    bin_width: float
    unit_names: NDArray
    times: Times
    """In order."""
    shares: sparse.csr_array
    observed: Observed

    def _observed_units(self, start: float, end: float) -> Bool[np.ndarray, " units"]:
        """The units that were observed for any of this time."""
        limits = np.array([start, end])
        is_observed = [np.ptp(spans.elapsed(own, limits)) > 0 for own in self.observed.schedules]
        return np.array(is_observed)[self.observed.schedule_of]

    def spikes_in(self, start: float, end: float) -> EventSpikes:
        """The overall rate of a burst says nothing of the place, so only who fired is used."""
        rows, places = slice(*np.searchsorted(self.times, [start, end])), self.places
        shares, weights = (
            self.shares[rows].toarray(),
            self._observed_units(start, end) * places.tempering,
        )
        fired = np.flatnonzero(shares.any(axis=0))
        rates = places.rates[fired] * places.tempering[fired, None]
        probs = rates / np.maximum(weights @ places.rates, rates)
        logs = (shares[:, fired] * places.tempering[fired]) @ np.log(probs)
        return EventSpikes(self.times[rows] - start, shares.argmax(axis=1), logs)

    def bins_of(self, spikes: EventSpikes) -> Int[np.ndarray, " spikes"]:
        return (spikes.offsets / self.bin_width).astype(int)

    def decode(self, start: float, end: float, spikes: EventSpikes) -> ReplayEvent:
        bins, places = self.bins_of(spikes), self.places
        count = max(int(np.ceil((end - start) / self.bin_width - 1e-6)), bins.max(initial=0) + 1)
        log_likelihoods = np.zeros((count, len(places.points)))
        np.add.at(log_likelihoods, bins, spikes.logs)
        joint = self.modes.smoothed(log_likelihoods)
        mass = joint.sum(axis=1)
        return ReplayEvent(
            time=start + (np.arange(count) + 0.5) * self.bin_width,
            places=places.space.restore(places.points),
            mass=mass,
            mode_probabilities=joint.sum(axis=2),
            path=places.space.restore(self._path(mass)),
            spike_times=start + spikes.offsets,
            spike_units=self.unit_names[spikes.units],
            spike_places=places.peaks[spikes.units],
            spike_weights=spikes.weights,
        )

    def _path(self, mass: Float[np.ndarray, "bins places"]) -> Points:
        """A plain mean could lie between two arms of a maze."""
        places = self.places
        nearness = np.maximum(1 - (places.distances / (_PEAK_RADIUS * places.space.extent)) ** 2, 0)
        peaks = (mass @ nearness).argmax(axis=1)
        weights = mass * (nearness[peaks] > 0)
        offsets = places.space.difference(places.points, places.points[peaks, None])
        shifts = np.einsum("bp,bpd->bd", weights, offsets) / weights.sum(axis=1, keepdims=True)
        return places.points[peaks] + shifts
