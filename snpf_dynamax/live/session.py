"""The loop of a live run."""

import math
from dataclasses import dataclass
from time import perf_counter

from snpf_dynamax.core.warnings import InputWarning, warn
from snpf_dynamax.live.clock import ClockCheck, Start
from snpf_dynamax.live.decoding import LiveDecoding
from snpf_dynamax.live.messages import Faults, Message, Source, Spike, Tick, Ttl
from snpf_dynamax.live.outputs import Publisher, Table
from snpf_dynamax.live.recorder import Recorder
from snpf_dynamax.live.status import Status

_POLL_SECONDS = 0.05  # a signal is noticed within this
_FLUSH_SECONDS = 0.05
_SPIN_SECONDS = 0.1  # after a message; longer than a rig's blocks
_REHEARSAL_SECONDS = 0.001
_BEHIND_SECONDS = 0.5  # with messages waiting all that time
_WAKING_SECONDS = 0.1  # for the socket's own thread to hand over what came during a stall
_BINS_WHILE_BEHIND = 32  # decoded at once, which is several times as quick
_LAST_SPIKES_SECONDS = 0.3  # of silence at the end of the duration, after which none will come
_ROUNDING = 1e-7


@dataclass
class Session:
    """Passes a source's messages to whichever of the other parts there are.

    Attributes:
        duration: On the source's clock, summed over its acquisitions.
        spins: Whether it stays awake between messages. A core that has slept is several times
            slower for a moment, as its caches have gone cold.
    """

    source: Source
    faults: Faults
    decoding: LiveDecoding | None = None
    recorder: Recorder | None = None
    publisher: Publisher | None = None
    table: Table | None = None
    duration: float = math.inf
    spins: bool = True

    def __post_init__(self) -> None:
        self._clock, self._status = ClockCheck(self.faults), Status(self.faults)
        self._acquisition = 0
        self._start = self._now = self._earlier_seconds = 0.0
        self._end = self._woken_at = math.inf
        self._heard_at = self._idle_at = self._flushed_at = self._rehearsed_at = perf_counter()
        self._is_behind = self._is_stopping = False

    def stop(self) -> None:
        """In good order, after the message in hand. A signal's handler may call this."""
        self._is_stopping = True

    def run(self) -> None:
        try:
            while not (self._is_stopping or self.source.has_ended):
                messages = self.source.read()
                if messages is None:
                    self._idle()
                    continue
                now = self._heard_at = perf_counter()
                if now - self._idle_at > _BEHIND_SECONDS:
                    self._fall_behind(now)
                for message in messages:
                    for passed in self._clock.passed(message):
                        self._take(passed)
            self._clock.drop_held()
            self._decode(self._now)
        finally:
            self._flush()
        self._status.sum_up(self._seconds, self._health())

    @property
    def _seconds(self) -> float:
        return self._earlier_seconds + max(min(self._now, self._end) - self._start, 0)

    def _take(self, message: Message | Start) -> None:
        decoding, recorder = self.decoding, self.recorder
        if isinstance(message, Spike):
            self._status.num_spikes += 1
            if decoding is not None:
                decoding.add(message)
            if recorder is not None:
                is_sorted = decoding is not None and not decoding.is_unsorted
                name = decoding and is_sorted and decoding.name_of(message.unit, message.electrode)
                recorder.add_spike(message._replace(unit=name) if name else message)
        elif isinstance(message, Tick):
            self._tick(message)
        elif isinstance(message, Start):
            self._restart(message.time)
        elif isinstance(message, Ttl) and recorder is not None:
            recorder.add_event(message)

    def _restart(self, time: float) -> None:
        if self._acquisition:
            self._decode(self._now)
            text = f"the source's clock went from {self._now:.3f} s back to {time:.3f} s"
            warn(f"{text}; a new acquisition begins, and its times are on that clock", InputWarning)
        self._earlier_seconds = self._seconds
        self._acquisition += 1
        self._end = time + self.duration - self._earlier_seconds
        self._start = self._now = time
        first_edge = time if self.decoding is None else self.decoding.start(time)
        if self.recorder is not None:
            self._status.say(f"Recording to {self.recorder.start(first_edge)}")

    def _tick(self, tick: Tick) -> None:
        if tick.time <= self._now:
            return
        since = max(tick.since, self._now)
        if since > self._now + _ROUNDING:
            text = f"the source lost {self._now:.3f} to {since:.3f} s, so that has no estimates"
            self.faults.add("gaps", text)
            if self.decoding is not None:
                self.decoding.lose(self._now, since)
        else:
            since = self._now
        if self.recorder is not None:
            self.recorder.add_observed(since, min(tick.time, self._end))
        self._now = tick.time
        until = self._now - (0.0 if self.decoding is None else self.decoding.wait)
        self._decode(until, _BINS_WHILE_BEHIND if self._is_behind else 1)
        self._is_stopping |= until >= self._end - _ROUNDING

    def _decode(self, until: float, fewest_bins: int = 1) -> None:
        if self.decoding is None or not self._acquisition:
            return
        for rows in self.decoding.advance(self._now, min(until, self._end), fewest_bins):
            if self.publisher is not None:
                self.publisher.send(rows, self._acquisition)
            self._status.add_latency(perf_counter() - self._heard_at)
            self._status.num_bins += len(rows.times)
            if self.table is not None:
                self.table.add(rows)

    def _fall_behind(self, now: float) -> None:
        if not self._is_behind:
            self._is_behind = True
            self.faults.add("backlogs", "it has fallen behind the source, and is catching up")
        self._keep_house(now)

    def _idle(self) -> None:
        now = perf_counter()
        if not self._is_behind and now - self._idle_at > _BEHIND_SECONDS:
            self._woken_at = min(self._woken_at, now)
            if now - self._woken_at < _WAKING_SECONDS:
                return
        self._woken_at = math.inf
        if self._is_behind and self.decoding is not None:
            self._decode(self._now - self.decoding.wait)
        if self._is_behind and self.faults.counts["backlogs"] == 1:
            self._status.say(f"Caught up, after {now - self._idle_at:.1f} s")
        self._is_behind = False
        self._idle_at = now
        if self._now >= self._end - _ROUNDING and now - self._heard_at > _LAST_SPIKES_SECONDS:
            self._is_stopping = True
        self._keep_house(now)
        if self.decoding is not None:
            self.decoding.learn_while_idle()
        if not (self.spins and self.decoding and now - self._heard_at < _SPIN_SECONDS):
            self.source.wait(_POLL_SECONDS)
        elif now - self._rehearsed_at > _REHEARSAL_SECONDS:
            self._rehearsed_at = now
            self.decoding.rehearse()

    def _keep_house(self, now: float) -> None:
        if now - self._flushed_at > _FLUSH_SECONDS:
            self._flushed_at = now
            self._flush()
        if now > self._status.due:
            self._status.show(self._seconds, self._health() + ["BEHIND"] * self._is_behind)

    def _health(self) -> list[str]:
        return [] if self.decoding is None else [self.decoding.health()]

    def _flush(self) -> None:
        for output in (self.recorder, self.table):
            if output is not None:
                output.flush()
