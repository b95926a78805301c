"""From the packets on Open Ephys's socket to the spikes and the clock of one of its streams."""

from collections import deque
from collections.abc import Callable

from snpf_dynamax.live.messages import (
    Faults,
    MalformedError,
    Message,
    Spike,
    Tick,
    Ttl,
    checked_time,
)
from snpf_dynamax.live.open_ephys import DataPacket, Packet, SpikePacket, TtlPacket

_MOST_HELD = 20_000  # packets, while the stream or its rate is unknown
_MOST_STREAMS = 64
_UNDECIDED_SECONDS = 2.0  # of data, after which it goes on without a known unit's spike
_HARMLESS_SHARE = 0.1  # of a block's messages; ignoring the block would cost more than their loss
_BLOCK_SECONDS = 0.05  # with no data, this is allowed for a block, whose spikes come in any order


class Numbering:
    """Finds lost messages. One plugin numbers all that it sends, and each of several its own."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._of_stream: dict[str, int] = {}

    def missed_before(self, packet: Packet) -> int:
        number, last, own = packet.number, self._last, self._of_stream.get(packet.stream)
        self._last = number
        if own is not None or len(self._of_stream) < _MOST_STREAMS:
            self._of_stream[packet.stream] = number
        if last is None or own is None or number in (last + 1, own + 1):
            return 0
        # A lower number is a new acquisition.
        return max(number - max(own, last if last < number else own) - 1, 0)


class Translator:
    """Follows the named stream, or else the first in which a unit that ``is_known`` fires."""

    def __init__(
        self,
        stream: str | None,
        sampling_rate: float | None,
        is_known: Callable[[str, str], bool],
        faults: Faults,
    ) -> None:
        self._stream, self._rate, self._is_known = stream, sampling_rate, is_known
        self._faults, self._has_no_data = faults, sampling_rate is not None
        self._numbering = Numbering()
        self._held: deque[tuple[Packet, int]] = deque(maxlen=_MOST_HELD)
        self._first_samples: dict[str, int] = {}
        self._block: int | None = None
        self._heard = self._missed = 0

    def messages(self, packet: Packet) -> list[Message]:
        if missed := self._numbering.missed_before(packet):
            text = "messages were lost on the way; the time that they cover is taken as unobserved"
            self._faults.add("lost messages", text, missed)
        if self._stream is not None and self._rate is not None:
            return self._translated(packet, missed)
        self._held.append((packet, missed))
        is_new = self._stream is None
        self._stream = self._stream or self._choice(packet)
        if self._stream is None:
            return []
        for held, _ in self._held if is_new else [(packet, missed)]:
            if held.stream == self._stream and isinstance(held.content, DataPacket):
                self._rate = held.content.sample_rate
        if self._rate is not None:
            return [
                x for _ in range(len(self._held)) for x in self._translated(*self._held.popleft())
            ]
        if len(self._held) == _MOST_HELD // 20:
            text = (
                f"no data of the stream {self._stream!r} come, so it has no clock; select a "
                "channel in the plugin, or give --sampling-rate"
            )
            self._faults.add("waits for a clock", text)
        return []

    def _choice(self, latest: Packet) -> str | None:
        content = latest.content
        if isinstance(content, SpikePacket) and self._is_known(_name(content), content.electrode):
            return latest.stream
        is_late = len(self._held) >= _MOST_HELD // 2
        if isinstance(content, DataPacket) and len(self._first_samples) < _MOST_STREAMS:
            first = self._first_samples.setdefault(latest.stream, latest.sample)
            is_late |= latest.sample - first > _UNDECIDED_SECONDS * content.sample_rate
        is_alone = len(self._first_samples) <= 1
        is_fit = is_alone or isinstance(content, SpikePacket)
        return latest.stream if is_late and is_fit and content is not None else None

    def _translated(self, packet: Packet, missed: int) -> list[Message]:
        content, is_ours = packet.content, packet.stream == self._stream
        self._heard += 1
        if is_ours and type(content) is DataPacket:
            if packet.sample == self._block:
                return []  # no spike is sent among one block's channels, so none was missed
            self._block, self._rate = packet.sample, content.sample_rate
        self._missed += missed
        if content is None:
            return []
        if not is_ours:
            text = (
                f"it follows the stream {self._stream!r}, and ignores others such as "
                f"{packet.stream!r}; choose with --stream"
            )
            self._faults.add("messages of other streams", text)
            return []
        assert self._rate is not None
        try:
            time = checked_time(packet.sample / self._rate)
        except MalformedError as error:
            self._faults.add_malformed(error)
            return []
        if isinstance(content, SpikePacket):
            mark = content.peaks() if content.num_channels else None
            spike = Spike(time, _name(content), content.electrode, content.sorted_id > 0, mark)
            if self._block is None and self._has_no_data:
                return [spike, self._tick(time - _BLOCK_SECONDS, -float("inf"))]
            return [spike]
        if isinstance(content, TtlPacket):
            return [Ttl(time, *content)]
        assert isinstance(content, DataPacket)
        return [self._tick((packet.sample + content.num_samples) / self._rate, time)]

    def _tick(self, end: float, start: float) -> Tick:
        """A block's spikes come before its data, so messages that were missed may be those."""
        is_whole = self._missed <= _HARMLESS_SHARE * self._heard
        self._heard = self._missed = 0
        return Tick(end, start if is_whole else end)


def _name(spike: SpikePacket) -> str:
    return f"{spike.electrode}/{spike.sorted_id}"
