"""The messages of Open Ephys's ZMQ Interface, as version 1.0.0 of the plugin sends them.

Each has three frames: an envelope, a JSON header and a payload.
"""

import json
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from snpf_dynamax.live.messages import MalformedError, checked_name
from snpf_dynamax.recordings.marks import MAX_FEATURES

PORT = 5556  # heartbeats go to the next
MAX_HEADER_BYTES = 2**16
_TTL = 3  # among the GUI's types of event
_MAX_SAMPLE = 2**63
_decode = json.JSONDecoder().decode


class SpikePacket(NamedTuple):
    electrode: str
    sorted_id: int
    """0 is unsorted."""
    num_channels: int
    waveform: bytes

    def peaks(self) -> Float[np.ndarray, " channels"]:
        """Each channel's value at the sample where the spike is largest."""
        waveform = np.frombuffer(self.waveform, "<f4").reshape(self.num_channels, -1)
        sizes = np.fmax(np.abs(waveform), 0)  # without NaN
        return waveform[:, sizes.argmax() % waveform.shape[1]]


class TtlPacket(NamedTuple):
    line: int
    """From 1, as the GUI shows it."""
    state: int


class DataPacket(NamedTuple):
    num_samples: int
    sample_rate: float


class Packet(NamedTuple):
    number: int
    stream: str
    sample: int
    content: SpikePacket | TtlPacket | DataPacket | None
    """``None`` for a kind that is of no use here."""


def _whole(value: object, low: int, high: int) -> int:
    if not (isinstance(value, int | float) and low <= value <= high and value % 1 == 0):
        raise MalformedError(f"{value!r} stands where a whole number from {low} to {high} belongs")
    return int(value)


def parse(frames: list[bytes], needs_waveforms: bool) -> Packet:
    if not 2 <= len(frames) <= 3 or len(frames[1]) > MAX_HEADER_BYTES:
        raise MalformedError("it is not an envelope, a header of up to 64 KiB and a payload")
    try:
        header = _decode(frames[1].decode())
        kind, number = header["type"], _whole(header["message_num"], -_MAX_SAMPLE, _MAX_SAMPLE)
        if kind not in ("spike", "data", "event"):
            return Packet(number, "", 0, None)
        about = header["spike" if kind == "spike" else "content"]
        sample = _whole(about["sample_num"], -_MAX_SAMPLE, _MAX_SAMPLE)
        payload = frames[2] if len(frames) == 3 else b""
        content: SpikePacket | TtlPacket | DataPacket | None = None
        if kind == "spike":
            content = _spike(about, payload, needs_waveforms)
        elif kind == "data":
            content = _data(about)
        elif about["type"] == _TTL:
            content = TtlPacket(payload[0] + 1, int(payload[1] > 0))
        return Packet(number, checked_name(about["stream"]), sample, content)
    except MalformedError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise MalformedError(f"it is not as version 1.0 of the plugin sends ({error!r})") from error


def _spike(about: dict, payload: bytes, needs_waveform: bool) -> SpikePacket:
    electrode, sorted_id = checked_name(about["electrode"]), _whole(about["sorted_id"], 0, 2**31)
    channels = 0
    if needs_waveform:
        size = 4 * _whole(about["num_channels"], 0, 2**16) * _whole(about["num_samples"], 0, 2**16)
        if len(payload) == size > 0 and about["num_channels"] <= MAX_FEATURES:
            channels = int(about["num_channels"])
    return SpikePacket(electrode, sorted_id, channels, payload if channels else b"")


def _data(about: dict) -> DataPacket:
    rate = float(about["sample_rate"])
    if not 1 <= rate <= 1e9:
        raise MalformedError(f"its sampling rate is {rate}")
    return DataPacket(_whole(about["num_samples"], 0, int(10 * rate)), rate)


def frames_of(packet: Packet) -> list[bytes]:
    """Undo ``parse``. The voltages of a data packet are zeros."""
    number, stream, sample, content = packet
    about: dict[str, object] = {"stream": stream, "sample_num": sample}
    header: dict[str, object] = {"message_num": number, "timestamp": int(1000 * time.time())}
    if isinstance(content, SpikePacket):
        payload, channels = content.waveform, content.num_channels
        about |= {"source_node": 100, "electrode": content.electrode, "num_channels": channels}
        about |= {"num_samples": len(payload) // (4 * channels), "sorted_id": content.sorted_id}
        header |= {"type": "spike", "spike": about | {"threshold": [-50.0] * channels}}
    elif isinstance(content, DataPacket):
        payload = bytes(4 * content.num_samples)
        about |= {"channel_num": 0, "channel_name": "CH1", **content._asdict()}
        header |= {"type": "data", "content": about, "data_size": len(payload)}
    else:
        assert content is not None
        word = content.state << (content.line - 1) % 64
        payload = bytes([content.line - 1, content.state]) + word.to_bytes(8, "little")
        about |= {"source_node": 100, "type": _TTL}
        header |= {"type": "event", "content": about, "data_size": len(payload)}
    envelope = b"DATA\0" if isinstance(content, DataPacket) else b"EVENT\0"
    return [envelope, json.dumps(header).encode(), payload]
