"""ZMQ sockets that close with their context, and their addresses."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple, Self

from snpf_dynamax.core.optional import require

if TYPE_CHECKING:
    import zmq

LOCAL = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def from_text(cls, flag: str, text: str) -> Self:
        """``PORT``, which is on this machine alone, or ``HOST:PORT``."""
        host, _, port = text.removeprefix("tcp://").rpartition(":")
        if not (port.isdecimal() and 0 < int(port) < 65535) or "/" in host:
            raise ValueError(f"{flag} is {text!r}; give a PORT or HOST:PORT, as in {LOCAL}:5556")
        return cls(LOCAL if host in ("", "localhost") else host, int(port))

    @property
    def next(self) -> Address:
        return Address(self.host, self.port + 1)

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"


@contextmanager
def context() -> Iterator[zmq.Context]:
    """Its sockets drop what is unsent when it ends, unless they set a ``linger`` of their own."""
    own = require("zmq").Context()
    own.linger = 0
    try:
        yield own
    finally:
        own.destroy()


@contextmanager
def using(address: Address) -> Iterator[str]:
    """For a call of ``bind`` or ``connect``."""
    try:
        yield str(address)
    except require("zmq").ZMQError as error:
        raise OSError(f"cannot use {address} ({error.strerror}); choose another") from error
