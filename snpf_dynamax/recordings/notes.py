"""Saying what was left out or looks wrong, and refusing what could be read in two ways."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from snpf_dynamax.core.warnings import RecordingWarning, warn

_MAX_LISTED = 12  # names; a longer list would bury the sentence around it


@dataclass
class Notes:
    """What a user should know about how a recording was read."""

    lines: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        """Keep a fact that changes no result."""
        self.lines.append(text)

    def warn(self, text: str) -> None:
        """Keep a fact that may change a result, and say it now."""
        self.lines.append(text)
        warn(text, RecordingWarning)


class ChoiceError(ValueError):
    """A file can be read, but only once the user has chosen or added something."""


def listed(names: Iterable[object], most: int = _MAX_LISTED) -> str:
    """Names with commas between, cut short if they are many."""
    texts = [str(name) for name in names]
    if len(texts) <= most:
        return ", ".join(texts)
    return f"{', '.join(texts[:most])} and {len(texts) - most} more"
