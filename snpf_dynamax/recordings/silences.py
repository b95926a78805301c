"""Finding the time that was not recorded, although the recording's epochs include it.

A camera often runs on after the amplifier has stopped, and files are joined with gaps between
them. Such time shows as a silence of every unit that is far too long for the population's rate.
It is found once, from the spikes alone. Fitting leaves it out, and so does every score.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans
from snpf_dynamax.recordings.arrays import chunks
from snpf_dynamax.recordings.notes import Notes
from snpf_dynamax.recordings.spikes import Spikes

# A silence is suspect if it lasts this long, and would hold this many spikes at the mean rate.
_SUSPECT_SECONDS, _SUSPECT_SPIKES = 1.0, 30
# The longest true silence in our real recordings, of a resting rat, lacked 108 spikes.
_UNRECORDED_SPIKES = 200
_MOST_SUSPECT_SHARE = 0.05  # of the time; with more, the user is warned
_WARNING_SPIKES = 1000  # a single gap that lacks this many is also worth a warning
_TICK = 0.25  # seconds to which silences are found
_MOST_TICKS = 10**7  # a month; anything longer is a stray time stamp, which binning refuses


class Silences(NamedTuple):
    """The suspect silences of a whole recording.

    Attributes:
        times: The start and end of each, in seconds.
        missing_spikes: How many spikes each would hold at the population's mean rate.
        is_at_an_end: Whether each comes before the first spike or after the last.
    """

    times: Spans
    missing_spikes: Float[np.ndarray, " silences"]
    is_at_an_end: np.ndarray

    @classmethod
    def find(cls, spikes: Spikes, observed: Spans) -> Self:
        """Find the suspect silences within the ``observed`` time."""
        tick, origin = _TICK, 0.0
        if spikes.counted is not None and spikes.counted.width > _TICK:
            tick, origin = spikes.counted.width, spikes.counted.start
        if len(observed) == 0 or not 0 < np.ptp(observed) / tick < _MOST_TICKS:
            return cls(np.zeros((0, 2)), np.zeros(0), np.zeros(0, bool))
        start = origin + tick * np.floor((observed[0, 0] - origin) / tick)
        edges = start + tick * np.arange((observed[-1, 1] - start) // tick + 2)
        counts = np.zeros(len(edges) + 1, int)  # with one for earlier spikes, and one for later
        for part in chunks(len(spikes.times)):
            ticks = np.clip((spikes.times[part] - start) / tick + 1, 0, len(edges)).astype(int)
            counts += np.bincount(ticks, minlength=len(counts))
        counts = counts[1:-1]
        times = spans.intersect(edges[spans.runs(counts == 0)], observed)
        seconds = times[:, 1] - times[:, 0]
        missing = seconds * counts.sum() / spans.duration(observed)
        is_at_an_end = (times[:, 0] <= observed[0, 0]) | (times[:, 1] >= observed[-1, 1])
        is_suspect = (seconds > _SUSPECT_SECONDS) & (missing > _SUSPECT_SPIKES)
        return cls(times[is_suspect], missing[is_suspect], is_at_an_end[is_suspect])

    @property
    def unrecorded(self) -> Spans:
        """The silences that no living population would keep, and those at the recording's ends."""
        return self.times[self.is_at_an_end | (self.missing_spikes > _UNRECORDED_SPIKES)]

    def report(self, epochs: Spans, notes: Notes) -> None:
        """Note the unrecorded time within ``epochs``, and warn if it is long or in the middle."""
        suspect, unrecorded = (spans.intersect(x, epochs) for x in (self.times, self.unrecorded))
        is_much = spans.duration(suspect) > _MOST_SUSPECT_SHARE * spans.duration(epochs)
        is_long = (self.missing_spikes > _WARNING_SPIKES) & ~self.is_at_an_end
        shown = suspect if is_much else unrecorded
        if not is_much and spans.duration(shown) <= _SUSPECT_SECONDS:
            return
        first, last = shown[np.argmax(shown[:, 1] - shown[:, 0])]
        text = (
            f"no unit fires for {spans.duration(shown):.0f} s in all, the longest from {first:.1f} "
            f"to {last:.1f} s, which no epoch explains. Fitting and scores leave out "
            f"{spans.duration(unrecorded):.0f} s of that as unrecorded; to say what was recorded, "
            "give epochs (--epochs)"
        )
        if is_much or len(spans.intersect(self.times[is_long], epochs)):
            notes.warn(text)
        else:
            notes.add(text)
