"""Telling a clock that has restarted or jumped from one stray time."""

from collections import deque
from typing import NamedTuple

from snpf_dynamax.live.messages import Faults, Message, Spike, Tick

_BEHIND, _AHEAD = 1.0, 10.0  # seconds from the clock; a time within these is believed at once
_CONFIRMING_TICKS = 10
_MOST_HELD = 100_000


class Start(NamedTuple):
    """An acquisition begins, on a clock of its own."""

    time: float


def _is_near(time: float, now: float) -> bool:
    return -_BEHIND <= time - now <= _AHEAD


class ClockCheck:
    """Messages that are far from the clock are held, until ticks in a row bear them out."""

    def __init__(self, faults: Faults) -> None:
        self._faults = faults
        self._now: float | None = None
        self._held: deque[Message] = deque()
        self._far_ticks: list[Tick] = []

    def passed(self, message: Message) -> list[Message | Start]:
        """It, if it can be believed, after anything that it bears out."""
        if self._now is not None and _is_near(message.time, self._now):
            if type(message) is Tick:
                self._now = max(self._now, message.time)
                if self._held:
                    self.drop_held()
            return [message]
        if len(self._held) == _MOST_HELD:
            self._drop(self._held.popleft())
        self._held.append(message)
        if not isinstance(message, Tick):
            return []
        if self._far_ticks and not _is_near(message.time, self._far_ticks[-1].time):
            self._far_ticks.clear()
        self._far_ticks.append(message)
        is_confirmed = self._now is None or len(self._far_ticks) == _CONFIRMING_TICKS
        return self._jump() if is_confirmed else []

    def _jump(self) -> list[Message | Start]:
        first, last = self._far_ticks[0], self._far_ticks[-1]
        start = first.since if _is_near(first.time, first.since) else first.time
        is_new = self._now is None or start < self._now
        passed: list[Message | Start] = [Start(start) if is_new else Tick(start, start)]
        while self._held:
            message = self._held.popleft()
            if start - _BEHIND <= message.time <= last.time + _AHEAD:
                passed.append(message)
            else:
                self._drop(message)
        self._now = last.time
        self._far_ticks.clear()
        return passed

    def drop_held(self) -> None:
        while self._held:
            self._drop(self._held.popleft())
        self._far_ticks.clear()

    def _drop(self, message: Message) -> None:
        is_late = isinstance(message, Spike) and self._now is not None and message.time < self._now
        text = f"a time of {message.time:g} s is far from the source's clock, and is ignored"
        self._faults.add("late spikes" if is_late else "stray times", text)
