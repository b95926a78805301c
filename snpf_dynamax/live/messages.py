"""What any source of live spikes tells, and what is counted of its faults."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core.warnings import InputWarning, warn

MAX_NAME = 200  # characters
MAX_SECONDS = 1e10  # on a source's clock; Unix time fits


class Spike(NamedTuple):
    time: float
    unit: str
    electrode: str
    is_sorted: bool
    mark: Float[np.ndarray, " features"] | None


class Ttl(NamedTuple):
    time: float
    line: int
    state: int


class Tick(NamedTuple):
    """The source's clock is at ``time``. Any time from the last tick to ``since`` is lost."""

    time: float
    since: float = -np.inf


Message = Spike | Ttl | Tick


class MalformedError(ValueError):
    """A message cannot be read. It costs only itself."""


@dataclass
class Faults:
    """Each kind is counted, and said only once, as a rig can repeat it many times a second."""

    counts: Counter[str] = field(default_factory=Counter)

    def add(self, kind: str, explanation: str, count: int = 1) -> None:
        if kind not in self.counts:
            warn(explanation, InputWarning)
        self.counts[kind] += count

    def add_malformed(self, reason: object) -> None:
        self.add("malformed messages", f"a malformed message is ignored: {reason!s:.{MAX_NAME}}")


class Source(Protocol):
    @property
    def has_ended(self) -> bool: ...

    def read(self) -> list[Message] | None:
        """What one message or line says, or ``None`` if there is none yet. It never waits."""

    def wait(self, seconds: float) -> None:
        """Until there may be more to read, or for so long."""


def checked_name(name: object) -> str:
    if not (isinstance(name, str) and 0 < len(name) <= MAX_NAME and name.isprintable()):
        raise MalformedError(f"a name is not 1 to {MAX_NAME} printable characters")
    return name


def checked_time(seconds: float) -> float:
    if not abs(seconds) < MAX_SECONDS:
        raise MalformedError(f"its time is {seconds:g} s")
    return seconds
