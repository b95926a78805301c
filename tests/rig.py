"""A rig on 127.0.0.1 that writes the plugin's messages without the package's help."""

import json
import socket
from contextlib import closing

import numpy as np
import zmq

RATE, BLOCK = 30_000, 3000


def free_port():
    """With the next one free too."""
    while True:
        with closing(socket.socket()) as first, closing(socket.socket()) as second:
            first.bind(("127.0.0.1", 0))
            port = first.getsockname()[1]
            try:
                second.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
            return port


def spike(sample, electrode, sorted_id, mark=(-80.0,), stream="A"):
    waveform = np.outer(mark, [0.1, 0.5, 1, -0.3]).astype("<f4")
    about = {"stream": stream, "source_node": 104, "electrode": electrode, "sample_num": sample}
    about |= {"num_channels": len(mark), "num_samples": 4, "sorted_id": sorted_id, "threshold": []}
    return [b"EVENT\0", {"type": "spike", "spike": about}, waveform.tobytes()]


def data(sample, stream="A", channel=0):
    about = {"stream": stream, "channel_num": channel, "channel_name": "CH", "num_samples": BLOCK}
    about |= {"sample_num": sample, "sample_rate": float(RATE)}
    return [b"DATA\0", {"type": "data", "content": about, "data_size": 4 * BLOCK}, bytes(4 * BLOCK)]


def ttl(sample, line, state):
    about = {"stream": "A", "source_node": 100, "type": 3, "sample_num": sample}
    payload = bytes([line, state]) + bytes(8)
    return [b"EVENT\0", {"type": "event", "content": about, "data_size": 10}, payload]


def blocks(recording, offset=0):
    """A unit ``u`` is unit ``u % 4`` of the electrode ``E{u // 4}``. Blocks have two channels."""
    samples, units = (recording.spike_times * RATE).astype(int), recording.spike_units.astype(int)
    result = []
    for start in range(0, round(recording.end * RATE), BLOCK):
        rows = np.flatnonzero((start <= samples) & (samples < start + BLOCK))
        block = []
        for row in rows[np.argsort(units[rows], kind="stable")]:
            sample, unit = offset + int(samples[row]), int(units[row])
            if recording.marks is None:
                block.append(spike(sample, f"E{unit // 4}", unit % 4))
            else:
                block.append(spike(sample, str(unit), 0, recording.marks[row]))
        result.append([*block, data(offset + start), data(offset + start, channel=1)])
    return result


class Rig:
    """It takes heartbeats, and never replies."""

    def __init__(self, port):
        self.context, self.number = zmq.Context(), 0
        self.socket, self.heartbeats = (self.context.socket(x) for x in (zmq.XPUB, zmq.ROUTER))
        self.socket.sndhwm, self.socket.xpub_verbose = 0, 1
        for own, each in enumerate((self.socket, self.heartbeats), port):
            each.rcvtimeo = 60_000
            each.bind(f"tcp://127.0.0.1:{own}")

    def wait_for_a_listener(self):
        while self.socket.recv() != b"\1":
            pass

    def send(self, blocks, is_lost=False):
        for envelope, header, payload in (message for block in blocks for message in block):
            self.number += 1
            text = json.dumps(header | {"message_num": self.number, "timestamp": 0}, indent=2)
            if not is_lost:
                self.socket.send_multipart([envelope, text.encode(), payload])

    def close(self):
        self.context.destroy(linger=2000)
