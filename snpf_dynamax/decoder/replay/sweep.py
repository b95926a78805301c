"""Finding the sweep within an event.

A real burst often holds more than a sweep. The coded place may first stay at the animal, and it
may jump or run back afterwards. The sweep is the longest stretch that moves one way without a jump.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from snpf_dynamax.decoder.replay.event_decoder import DecodedEvent, EventDecoder
from snpf_dynamax.decoder.state_space import Points

_INFORMATIVE = 0.4  # of a usual place cell's spike; the path is read only at spikes that say more
_FEWEST_SPIKES = 4  # of those, in different bins
# Distances are in units of ``EventDecoder.scale``, which is 2 m on a usual track.
SHORTEST = 0.1  # about a place field's width; the place wanders so far by chance
_REVERSAL = 0.1  # a path that comes back by more has turned round
_SUPPORTED_STEP = 0.08  # of a longer step between two spikes, the rest is seen by no cell
_UNSEEN_DISCOUNT = 0.8  # the share of that rest which does not count
_LEAST_SPEED = 0.3  # of the sweep's mean speed; a slower start or end is a pause
_BRIEFEST = 0.05  # seconds; pauses are not cut so far as to leave less
_SHORTEST_PAUSE = 0.03  # seconds; smoothing alone slows a path's ends for less


class Sweep(NamedTuple):
    """The part of an event that is a sweep.

    Attributes:
        first: Its first bin.
        path: The decoded place in each of its bins, in standard units and with angles unwrapped.
    """

    first: int
    path: Points

    def holds(self, bins: Int[np.ndarray, " spikes"]) -> Bool[np.ndarray, " spikes"]:
        """Flag the bins that lie within the sweep."""
        return (bins >= self.first) & (bins < self.first + len(self.path))


def find_sweep(decoder: EventDecoder, event: DecodedEvent) -> Sweep | None:
    """Return the event's longest movement in one direction, or ``None`` if it has none."""
    bins = np.unique(event.bins[event.spikes.weights >= _INFORMATIVE])
    if len(bins) < _FEWEST_SPIKES:
        return None
    maps = decoder.maps
    path, jump_probs = decoder.path_with_jumps(event)
    if maps.space.is_angle.any():
        path = np.where(maps.space.is_angle, np.unwrap(path, axis=0), path)
    places = path[bins]
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    nearest = maps.nearest(places)
    distances = (distances + maps.detours[np.ix_(nearest, nearest)]) / decoder.scale
    is_jump = np.diff(np.cumsum(jump_probs)[bins]) > 0.5
    is_jump &= np.diagonal(distances, 1) > SHORTEST
    travel = _one_way_travel(distances, is_jump)
    # Of two legs of one length, that with more spikes is the surer.
    counts = np.triu(np.arange(1, len(bins) + 1) - np.arange(len(bins))[:, None])
    scores = travel * (travel >= SHORTEST) * np.sqrt(counts) * (counts >= _FEWEST_SPIKES)
    if scores.max() == 0:
        return None
    first, last = np.unravel_index(scores.argmax(), scores.shape)
    leg, rows = slice(first, last + 1), slice(bins[first], bins[last] + 1)
    if not _beats_a_jump(event.logs[rows], maps.nearest(path[rows])):
        return None
    start, end = bins[leg][_without_pauses(travel[leg, leg], bins[leg] * decoder.bin_width)]
    return Sweep(int(start), path[start : end + 1])


def _beats_a_jump(logs: Float[np.ndarray, "bins places"], places: Int[np.ndarray, " bins"]) -> bool:
    """Say whether a path through ``places`` fits better than any one jump between two places.

    Two neighbouring assemblies that fire in turn pass the test of order, and a smoother joins them
    by a walk. Only the cells of the places in between show that the walk took place.
    """
    before = np.cumsum(logs, axis=0)
    best_jump = np.max(before.max(axis=1) + (before[-1] - before).max(axis=1))
    return bool(logs[np.arange(len(logs)), places].sum() > best_jump)


def _one_way_travel(
    distances: Float[np.ndarray, "spikes spikes"], is_jump: Bool[np.ndarray, " spikes-1"]
) -> Float[np.ndarray, "spikes spikes"]:
    """Return the distance that spikes trace from each spike to each later one.

    It is 0 if the path jumps or turns round on the way. A long step between two spikes counts for
    little more than a short one, so that a sweep outweighs a silent return of the same length.
    """
    onward = np.triu(distances)
    retreat = np.maximum.accumulate(onward, axis=1) - onward
    is_one_way = np.maximum.accumulate(retreat, axis=1) <= _REVERSAL
    pieces = np.r_[0, np.cumsum(is_jump)]
    unseen = np.r_[0, np.cumsum(np.maximum(np.diagonal(distances, 1) - _SUPPORTED_STEP, 0))]
    travel = onward - _UNSEEN_DISCOUNT * np.triu(unseen - unseen[:, None])
    return travel * (is_one_way & (pieces == pieces[:, None]))


def _without_pauses(
    travel: Float[np.ndarray, "spikes spikes"], times: Float[np.ndarray, " spikes"]
) -> list[int]:
    """Return the first and the last spike of a path, once any slow start and end are cut off."""
    seconds = np.triu(times - times[:, None])
    travel_if_long = np.where(seconds >= min(_BRIEFEST, seconds.max()), travel, -np.inf)
    first, last = 0, len(times) - 1
    for _ in range(3):  # the mean speed rises as pauses are cut off
        least = _LEAST_SPEED * travel[first, last] / seconds[first, last]
        first, last = map(
            int, np.unravel_index((travel_if_long - least * seconds).argmax(), travel.shape)
        )
    ends = [0, last], [first, -1]
    is_pause = travel[ends] < np.maximum(SHORTEST, least / 2 * seconds[ends])
    is_pause &= seconds[ends] > _SHORTEST_PAUSE
    return np.where(is_pause, [first, last], [0, len(times) - 1]).tolist()
