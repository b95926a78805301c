"""Saving what a live run hears, in files that only grow, so that a crash loses nothing written."""

import json
from array import array
from pathlib import Path

import numpy as np

from snpf_dynamax.core.files import unused_name
from snpf_dynamax.live.messages import Faults, Spike, Ttl
from snpf_dynamax.recordings.readers import heard
from snpf_dynamax.recordings.spikes import MAX_UNITS


class Recorder:
    """Each acquisition gets a folder, as each has its own clock. None is ever written over."""

    def __init__(self, folder: Path, faults: Faults) -> None:
        self._wanted, self._faults = folder, faults
        self._folder: Path | None = None
        self._start = 0.0
        self._number_of: dict[heard.Unit, int] = {}
        self._empty()

    def _empty(self) -> None:
        self._units: list[heard.Unit] = []
        self._spikes: list[tuple[float, int]] = []
        self._marks = array("f")
        self._events: list[Ttl] = []
        self._observed: list[list[float]] = []

    def start(self, time: float) -> Path:
        self.flush()
        folder = self._folder = unused_name(self._wanted)
        self._start, self._number_of = time, {}
        folder.mkdir(exist_ok=True)
        (folder / heard.EVENTS).write_text("time,line,state\n")
        (folder / heard.ABOUT).write_text(json.dumps(heard.FORMAT) + "\n")
        return folder

    def add_spike(self, spike: Spike) -> None:
        mark = [] if spike.mark is None else spike.mark.tolist()
        unit = heard.Unit(spike.unit, spike.electrode, spike.is_sorted, len(mark))
        if unit not in self._number_of:
            if len(self._number_of) == MAX_UNITS:
                return self._faults.add("unsaved spikes", f"only {MAX_UNITS:,} units are saved")
            self._number_of[unit] = len(self._number_of)
            self._units.append(unit)
        self._spikes.append((spike.time, self._number_of[unit]))
        self._marks.extend(mark)

    def add_event(self, event: Ttl) -> None:
        self._events.append(event)

    def add_observed(self, start: float, end: float) -> None:
        if self._observed and self._observed[-1][1] == start:
            self._observed[-1][1] = max(start, end)
        elif max(start, self._start) < end:
            self._observed.append([max(start, self._start), end])

    def flush(self) -> None:
        """Each file after those that it rests on."""
        if self._folder is None:
            return
        additions = {
            heard.ABOUT: "".join(json.dumps(x._asdict()) + "\n" for x in self._units).encode(),
            heard.MARKS: np.array(self._marks, "<f4").tobytes(),
            heard.SPIKES: np.array(self._spikes, heard.SPIKE).tobytes(),
            heard.EVENTS: "".join(f"{x.time},{x.line},{x.state}\n" for x in self._events).encode(),
            heard.OBSERVED: np.array(self._observed, "<f8").tobytes(),
        }
        self._empty()
        for name, addition in additions.items():
            if addition:
                with (self._folder / name).open("ab") as file:
                    file.write(addition)
