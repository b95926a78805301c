"""Spikes as lines of text, from any rig."""

import os
import re
from collections import deque
from contextlib import suppress
from queue import Empty, Queue
from threading import Thread

import numpy as np

from snpf_dynamax.live.messages import (
    Faults,
    MalformedError,
    Message,
    Spike,
    Tick,
    Ttl,
    checked_name,
    checked_time,
)
from snpf_dynamax.recordings.marks import MAX_FEATURES

MAX_LINE_BYTES = 2**12
_CHUNK_BYTES, _MOST_CHUNKS = 2**16, 16
_WHOLE = re.compile(r"(-?\d+)\.0+")
_HEADER = re.compile(r"\W*(spike.?)?(t|times?|timestamps?)\W*(s|sec|seconds)?\W*", re.IGNORECASE)


def _fields(line: str) -> list[str]:
    """Where there is a semicolon, a tab or a comma, a name may hold spaces."""
    separator = next((sign for sign in ";\t," if sign in line), None)
    fields = [field.strip().strip('"') for field in line.split(separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _number(field: str) -> float:
    return float(field.replace(",", ".") or "nan")


def parse(line: str) -> list[Message]:
    """``TIME UNIT [MARK ...]``, ``TIME`` alone, ``lost START END`` or ``ttl TIME LINE STATE``."""
    fields = _fields(line)
    if not fields or fields[0].startswith("#"):
        return []
    try:
        if fields[0].lower() == "lost":
            start, end = (checked_time(_number(field)) for field in fields[1:])
            return [Tick(start), Tick(end, end)]
        if fields[0].lower() == "ttl":
            _, time, number, state = fields
            return [Ttl(checked_time(_number(time)), int(number), int(int(state) > 0))]
        now = checked_time(_number(fields[0]))
        if len(fields) == 1:
            return [Tick(now)]
        if len(fields) > 2 + MAX_FEATURES:
            raise MalformedError(f"it has over {MAX_FEATURES} marks")
        whole = _WHOLE.fullmatch(fields[1])
        unit = checked_name(whole[1] if whole else fields[1])
        mark = np.array([_number(x) for x in fields[2:]]).clip(-1e30, 1e30) if fields[2:] else None
        return [Spike(now, unit, unit, mark is None, mark), Tick(now)]
    except ValueError as error:
        if _HEADER.fullmatch(fields[0]):
            return []
        raise MalformedError(f"{line[:60]!r} is not SECONDS UNIT [MARKS]") from error


class LineSource:
    """A ``Source``. A thread reads the file, as not every system can poll a pipe."""

    def __init__(self, descriptor: int, faults: Faults) -> None:
        self._faults = faults
        self._chunks: Queue[bytes] = Queue(_MOST_CHUNKS)
        self._lines: deque[bytes] = deque()
        self._unfinished = b""
        self._is_closed = False
        Thread(target=self._read_chunks, args=[descriptor], daemon=True).start()

    def _read_chunks(self, descriptor: int) -> None:
        with suppress(OSError):
            while chunk := os.read(descriptor, _CHUNK_BYTES):
                self._chunks.put(chunk)
        self._chunks.put(b"")

    @property
    def has_ended(self) -> bool:
        return self._is_closed and not self._lines

    def read(self) -> list[Message] | None:
        if not self._lines:
            self.wait(0)
        if not self._lines:
            return None
        line = self._lines.popleft()
        try:
            if len(line) > MAX_LINE_BYTES:
                raise MalformedError(f"its line is over {MAX_LINE_BYTES} bytes")
            return parse(line.decode(errors="replace").removeprefix("\ufeff"))
        except MalformedError as error:
            self._faults.add_malformed(error)
            return []

    def wait(self, seconds: float) -> None:
        try:
            chunk = self._chunks.get(timeout=seconds)
        except Empty:
            return
        self._is_closed = not chunk
        *lines, rest = re.split(rb"[\r\n]", self._unfinished + (chunk or b"\n"))
        self._unfinished = rest[: MAX_LINE_BYTES + 1]
        self._lines.extend(lines)
