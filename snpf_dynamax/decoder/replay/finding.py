"""From a decoder and a recording to a table of events."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from snpf_dynamax.core import spans
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.warnings import InputWarning, warn
from snpf_dynamax.decoder.lost_units import without_long_silences
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.prediction import matching_columns
from snpf_dynamax.decoder.replay import bursts
from snpf_dynamax.decoder.replay.event_decoder import EventDecoder, ReplayEvent
from snpf_dynamax.decoder.replay.modes import MODES, Modes
from snpf_dynamax.decoder.replay.result import Replay
from snpf_dynamax.decoder.replay.shuffles import OrderTest
from snpf_dynamax.decoder.replay.state_space import ReplayStateSpace
from snpf_dynamax.decoder.state_space import Points, StateSpace
from snpf_dynamax.decoder.unit_matching import in_fitted_units
from snpf_dynamax.recordings.recording import Recording

Events = Float[np.ndarray, "events 2"]

MAX_EVENT_SECONDS, MAX_EVENTS, MAX_SHUFFLES = 10.0, 10**6, 10**6
_BIN_WIDTHS = 0.0005, 0.05  # seconds
_USUAL_SPEED = 4.0  # extents a second: 8 m/s on a track of 2 m
_STILL = 0.2  # of the animal's usual speed: about 4 cm/s for a rat
_FEWEST_UNITS = 3  # in a burst that is positions here; fewer make no sequence
_SURE, _SIGNIFICANT = 2 / 3, 0.05
_STRIDE_SECONDS = 0.04  # over which speed is measured; a shorter stride would count jitter
_ENDS = 0.15  # of the spikes; there a smoother lags behind a sweep


@dataclass(frozen=True)
class Options:
    """The keywords of ``Decoder.replay``."""

    bin_width: float
    sweep_speed: float | None
    max_speed: float | None
    num_shuffles: int
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        if not _BIN_WIDTHS[0] <= self.bin_width <= _BIN_WIDTHS[1]:
            raise ValueError(
                f"bin_width is {self.bin_width}; give {_BIN_WIDTHS[0]:g} to {_BIN_WIDTHS[1]:g} s"
            )
        for name, speed in (("sweep_speed", self.sweep_speed), ("max_speed", self.max_speed)):
            if speed is not None and not speed > 0:
                raise ValueError(f"{name} is {speed}; give a positive change for each second")
        if (
            not isinstance(self.num_shuffles, Integral)
            or not 19 <= self.num_shuffles <= MAX_SHUFFLES
        ):
            raise ValueError(f"num_shuffles is {self.num_shuffles}; give 19 to {MAX_SHUFFLES:,}")


class _Row(NamedTuple):
    kind: str
    p_value: float
    num_spikes: int
    num_units: int
    mode_shares: Float[np.ndarray, " modes"]
    ends: Float[np.ndarray, "2 columns"]
    speed: float
    distance: float


def find_replay(
    average: ModelAverage, recording: Recording, events: ArrayLike | None, options: Options
) -> Replay:
    given = None if events is None else _checked_events(events)
    if (counted := recording._spikes.counted) is not None and counted.width > _BIN_WIDTHS[1] / 2:
        raise ValueError(
            f"the spikes came counted in bins of {counted.width:.3g} s, too long to show their "
            "order within an event; give spike times"
        )
    recording = recording.restrict(spans.EVERYTHING)  # rest often outlasts the tracking
    places, scale = ReplayStateSpace.from_average(average), average.space.length_scale
    speed = (
        _USUAL_SPEED * places.space.extent
        if options.sweep_speed is None
        else options.sweep_speed / scale
    )
    modes = Modes.from_speed(places, speed, options.bin_width)
    decoder = _event_decoder(average, recording, places, modes, options.bin_width)
    if given is None:
        max_speed = options.max_speed or _STILL * places.usual_speed * scale
        given = _bursts(decoder, recording, max_speed)
    else:
        _check_observed(given, recording)
    test, rows = OrderTest(places, speed, options.num_shuffles), []
    animal = _animal(recording, given.mean(axis=1), average.space)
    with progress_bar(len(given), "Replay", options.progress, "event") as bar:
        for (start, end), place in zip(given, animal, strict=True):
            rows.append(_row(decoder, test, start, end, place, options.seed))
            bar.update()
    return _table(decoder, given, rows)


def _checked_events(events: ArrayLike) -> Events:
    rows = spans.as_rows("events", events)
    lengths = rows[:, 1] - rows[:, 0]
    if len(rows) > MAX_EVENTS:
        raise ValueError(f"there are {len(rows):,} events, past the limit of {MAX_EVENTS:,}")
    if not (lengths <= MAX_EVENT_SECONDS).all():
        raise ValueError(
            f"an event lasts {lengths.max():g} s, past the limit of {MAX_EVENT_SECONDS:g}; give "
            "single bursts or ripples, in seconds. To search a long period, restrict the "
            "recording to it (--decode)"
        )
    return rows


def _check_observed(events: Events, recording: Recording) -> None:
    epochs = recording.epochs
    is_outside = np.diff(spans.elapsed(epochs, events.ravel()).reshape(-1, 2))[:, 0] == 0
    is_outside &= ~spans.contains(epochs, events[:, 0])
    if len(events) and is_outside.all():
        raise ValueError(
            f"no event lies in the observed time, from {epochs.min():g} to {epochs.max():g} s; "
            "give them in seconds, on the spikes' clock"
        )
    if is_outside.any():
        warn(
            f"{is_outside.sum()} of the {len(events)} events lie outside the observed time, "
            "and are unclear",
            InputWarning,
        )


def _event_decoder(
    average: ModelAverage,
    recording: Recording,
    places: ReplayStateSpace,
    modes: Modes,
    width: float,
) -> EventDecoder:
    spikes, names = recording._own_spikes(), average.unit_names
    shares, observed = in_fitted_units(names, average.mark_reader(), spikes, recording._observed())
    order = np.argsort(spikes.times, kind="stable")
    order = order[np.diff(shares.indptr)[order] > 0]
    times, shares = spikes.times[order], shares[order]
    usual_rates = average.monitor.mean_rates
    observed = without_long_silences(
        times, shares, observed.within(recording.epochs), usual_rates, names
    )
    return EventDecoder(places, modes, width, names, times, shares, observed)


def _bursts(decoder: EventDecoder, recording: Recording, max_speed: float) -> Events:
    still = bursts.still_times(recording, float(decoder.places.space.period[0]), max_speed)
    if len(still) == 0:
        warn(
            f"the animal is never slower than {max_speed:.3g} a second; raise max_speed "
            "(--max-speed), or give events",
            InputWarning,
        )
        return still
    # A unit counts by how far it is tuned, so that a fast interneuron does not make the bursts.
    rates = decoder.places.rates
    selectivity = 1 - rates.mean(axis=1) ** 2 / np.mean(rates**2, axis=1)
    events = bursts.find_bursts(decoder.times, decoder.shares @ selectivity, still)
    units = [len(np.unique(decoder.spikes_in(*burst).units)) for burst in events]
    return events[np.array(units, int) >= _FEWEST_UNITS]


def _animal(recording: Recording, times: np.ndarray, space: StateSpace) -> Points:
    """The nearest tracked place within a second, or NaN."""
    positions = np.full((len(times), space.dim), np.nan)
    columns = matching_columns(space, recording)
    if recording.position is None or recording.time is None or columns is None:
        return positions
    is_tracked = np.isfinite(recording.position).all(axis=1)
    stamps, position = recording.time[is_tracked], recording.position[is_tracked][:, columns]
    if len(stamps):
        nearest = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
        is_recent = np.abs(stamps[nearest] - times) <= 1
        positions[is_recent] = position[nearest[is_recent]]
    return positions


def _row(
    decoder: EventDecoder, test: OrderTest, start: float, end: float, animal: np.ndarray, seed: int
) -> _Row:
    spikes = decoder.spikes_in(start, end)
    if len(spikes.units) == 0:
        nowhere = np.full((2, len(animal)), np.nan)
        return _Row("unclear", 1.0, 0, 0, np.full(len(MODES), np.nan), nowhere, np.nan, np.nan)
    # An event's shuffles do not depend on which other events there are.
    rng = np.random.default_rng([seed % 2**32, int(np.float64(start).view(np.uint64))])
    p_value, event = (
        test.p_value(spikes.logs, spikes.offsets, rng),
        decoder.decode(start, end, spikes),
    )
    bins = decoder.bins_of(spikes)
    shares = np.average(event.mode_probabilities[bins], axis=0, weights=event.spike_weights)
    distance = np.average(
        decoder.places.distance_between(event.path[bins], animal[None]), weights=event.spike_weights
    )
    sizes = len(bins), len(np.unique(spikes.units))
    kind = _kind(shares, p_value) if sizes[1] > 1 else "unclear"
    # A stray spike at either end is fitted by a jump, which is no part of the path.
    is_leading = event.mode_probabilities[bins, shares.argmax()] >= shares.max() / 2
    ends = event.path[bins[is_leading][[0, -1]]]
    return _Row(kind, p_value, *sizes, shares, ends, _speed(decoder, event, bins), distance)


def _kind(shares: Float[np.ndarray, " modes"], p_value: float) -> str:
    """A walk can thread neighbouring fields in any order, so the order must matter too."""
    kind = MODES[shares.argmax()]
    is_sure = shares.max() >= _SURE and (kind != "continuous" or p_value <= _SIGNIFICANT)
    return kind if is_sure else "unclear"


def _speed(decoder: EventDecoder, event: ReplayEvent, bins: np.ndarray) -> float:
    first, last = np.quantile(
        bins, [_ENDS, 1 - _ENDS], method="inverted_cdf", weights=event.spike_weights
    )
    if first == last:
        return 0.0
    seconds = (last - first) * decoder.bin_width
    corners = np.linspace(first, last, 2 + int(seconds / _STRIDE_SECONDS)).round().astype(int)
    return float(
        decoder.places.distance_between(event.path[corners[:-1]], event.path[corners[1:]]).sum()
        / seconds
    )


def _table(decoder: EventDecoder, events: Events, rows: list[_Row]) -> Replay:
    from scipy import stats  # slow to import

    p_values = np.array([row.p_value for row in rows], float)
    ends = np.reshape([row.ends for row in rows], (len(rows), 2, decoder.places.space.dim))
    return Replay(
        start=events[:, 0],
        end=events[:, 1],
        kind=np.array([row.kind for row in rows], str),
        p_value=p_values,
        q_value=stats.false_discovery_control(p_values) if rows else p_values,
        num_spikes=np.array([row.num_spikes for row in rows], int),
        num_units=np.array([row.num_units for row in rows], int),
        mode_shares=np.reshape([row.mode_shares for row in rows], (len(rows), len(MODES))),
        origin=ends[:, 0],
        destination=ends[:, 1],
        speed=np.array([row.speed for row in rows], float),
        distance=np.array([row.distance for row in rows], float),
        _decoder=decoder,
    )
