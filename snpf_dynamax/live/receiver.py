"""Listening to Open Ephys."""

from __future__ import annotations

import json
import time
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING

from snpf_dynamax.core.optional import require
from snpf_dynamax.live import open_ephys
from snpf_dynamax.live.messages import Faults, MalformedError, Message
from snpf_dynamax.live.sockets import Address, using
from snpf_dynamax.live.translation import Translator

if TYPE_CHECKING:
    import zmq

MAX_FRAME_BYTES = 2**24
MAX_QUEUED = 50_000  # messages: about ten seconds of a usual rig. Past it, the plugin drops them
_HEARTBEAT_SECONDS = 2.0
_RETRY_MS = 20


class Heartbeat:
    """The plugin lists the clients that send these. Its replies are thrown away."""

    def __init__(self, context: zmq.Context, address: Address) -> None:
        self._zmq = require("zmq")
        # Unlike a REQ socket, it can send again with no reply.
        self._socket = context.socket(self._zmq.DEALER)
        self._socket.immediate, self._socket.hwm = 1, 4
        self._socket.maxmsgsize, self._socket.reconnect_ivl = 2**10, _RETRY_MS
        with using(address) as endpoint:
            self._socket.connect(endpoint)
        about = {"application": "snpf", "uuid": str(uuid.uuid4()), "type": "heartbeat"}
        self._frames = [b"", json.dumps(about).encode()]
        self.due = 0.0

    def send(self) -> None:
        with suppress(self._zmq.Again):
            self._socket.send_multipart(self._frames, self._zmq.NOBLOCK)
            self.due = time.monotonic() + _HEARTBEAT_SECONDS
            for _ in range(self._socket.rcvhwm):
                self._socket.recv_multipart(self._zmq.NOBLOCK)


class OpenEphysSource:
    """A ``Source``. The plugin may start later, and may stop and start again."""

    has_ended = False

    def __init__(
        self,
        context: zmq.Context,
        address: Address,
        translator: Translator,
        needs_waveforms: bool,
        faults: Faults,
    ) -> None:
        zmq = self._zmq = require("zmq")
        self._address, self._translator, self._faults = address, translator, faults
        self._needs_waveforms = needs_waveforms
        self._socket = context.socket(zmq.SUB)
        self._socket.rcvhwm, self._socket.maxmsgsize = MAX_QUEUED, MAX_FRAME_BYTES
        self._socket.reconnect_ivl = _RETRY_MS
        self._socket.subscribe(b"")
        self._monitor = self._socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        )
        with using(address) as endpoint:
            self._socket.connect(endpoint)
        self._heartbeat = Heartbeat(context, address.next)
        self._is_connected = False
        # pyzmq's own enumerations and recv_multipart would take most of a message's time.
        self._at_once, self._has_more = int(zmq.NOBLOCK), int(zmq.RCVMORE)
        self._polled = [(self._socket, int(zmq.POLLIN)), (self._monitor, int(zmq.POLLIN))]

    def read(self) -> list[Message] | None:
        socket = self._socket
        try:
            frame = socket.recv(self._at_once, copy=False)
        except self._zmq.Again:
            return None
        frames = [frame.bytes]
        while frame.more:
            frame = socket.recv(copy=False)
            if len(frames) < 4:
                frames.append(frame.bytes)
        if time.monotonic() > self._heartbeat.due:
            self._heartbeat.send()
        try:
            return self._translator.messages(open_ephys.parse(frames, self._needs_waveforms))
        except MalformedError as error:
            self._faults.add_malformed(error)
            return []

    def wait(self, seconds: float) -> None:
        if self._is_connected and time.monotonic() > self._heartbeat.due:
            self._heartbeat.send()
        ready = self._zmq.zmq_poll(self._polled, int(1000 * seconds))
        if len(ready) == 1 and ready[0][0] is self._monitor:
            self._follow_connection()

    def _follow_connection(self) -> None:
        """ZMQ hangs up for good on a peer that sends an oversized frame, so this connects anew."""
        while self._monitor.poll(0):
            event = require("zmq.utils.monitor").recv_monitor_message(self._monitor)["event"]
            self._is_connected = event == self._zmq.EVENT_HANDSHAKE_SUCCEEDED
        if not self._is_connected and not self._socket.poll(0):
            with suppress(self._zmq.ZMQError):
                self._socket.disconnect(str(self._address))
            self._socket.connect(str(self._address))
