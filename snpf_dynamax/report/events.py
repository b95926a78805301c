"""The data of the clearest replay events."""

from html import escape
from typing import TypedDict

import numpy as np

from snpf_dynamax.decoder.replay.result import Replay
from snpf_dynamax.report.markup import table
from snpf_dynamax.report.packing import Packed, pack, shades

MOST_EVENTS = 100
_MOST_ROWS = 2000
_MOST_BINS, _MOST_SPIKES = 120, 300  # of one event, so that all take at most 2 MB


class Event(TypedDict):
    title: str
    label: str
    milliseconds: list[float]
    heights: list[float]
    posterior: Packed
    modes: Packed
    spikes: Packed
    """Each one's milliseconds, height and weight."""
    sweep: list[list[float]]
    """The milliseconds and the heights of the sweep's two ends, or two empty lists."""


def clearest_events(replay: Replay) -> list[Event]:
    return [_event(replay, int(index)) for index in replay._clearest_first()[:MOST_EVENTS]]


def event_table(replay: Replay) -> str:
    """In the order of ``clearest_events``, whose rows can be drawn."""
    rows, unit = replay._clearest_first()[:_MOST_ROWS], replay._decoder.maps.space.unit
    is_sweep = replay.kind[rows] == "continuous"
    columns = {
        "row": rows,
        "start (s)": replay.start[rows],
        "kind": replay.kind[rows],
        "p": np.where(replay.testable, replay.p_value, np.nan)[rows],
        "q": np.where(replay.testable, replay.q_value, np.nan)[rows],
        "direction": [replay._direction(row) for row in rows],
        f"speed ({unit or 'units'}/s)": np.where(is_sweep, replay.speed[rows], np.nan),
        "units": replay.num_units[rows],
    }
    return table(columns, "events", len(rows[:MOST_EVENTS]))


def _event(replay: Replay, index: int) -> Event:
    event, route, start = replay.event(index), replay._route(index), replay.start[index]
    bins = np.s_[:: -(-len(event.time) // _MOST_BINS)]
    spikes = 1e3 * (event.spike_times - start), route.along[event.spike_places], event.spike_weights
    title = f"Row {index}, at {start:.3f} s: {replay._title(index)}"
    unit = replay._decoder.maps.space.unit
    if replay.kind[index] == "continuous":
        title += f", over a length of {replay.length[index]:.3g}" + (f" {unit}" if unit else "")
        title += f" at a speed of {replay.speed[index]:.3g}" + (f" {unit}/s" if unit else "")
    sweep = (
        np.round(replay._sweep_ends(index), 3).tolist() if replay.length[index] > 0 else [[], []]
    )
    return Event(
        sweep=sweep,
        title=title,
        label=escape(route.label, quote=False),
        milliseconds=np.round(1e3 * (event.time[bins] - start), 2).tolist(),
        heights=route.edges.tolist(),
        posterior=pack(shades(route.density(event.mass[bins]))),
        modes=pack(np.round(255 * event.mode_probabilities[bins].T).astype(np.uint8)),
        spikes=pack(np.array(spikes, np.float32)[:, np.argsort(-spikes[2])[:_MOST_SPIKES]]),
    )
