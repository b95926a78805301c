"""Choosing the times of a recording, by seconds or by the names of epochs."""

import numpy as np
from numpy.typing import ArrayLike

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans
from snpf_dynamax.recordings.notes import listed
from snpf_dynamax.recordings.recording import Recording


def intervals_or_names(flag: str, text: str) -> Spans | list[str]:
    """``0:900,1500:2400`` as rows, where a blank edge is open; or else names of epochs."""
    if ":" not in text:
        return text.split(",")
    try:
        pairs = [piece.split(":") for piece in text.split(",")]
        return np.array([[float(start or "-inf"), float(end or "inf")] for start, end in pairs])
    except ValueError as error:
        raise ValueError(
            f"{flag} is {text!r}; give START:END in seconds, with commas between several, "
            "or names of epochs"
        ) from error


def chosen(recording: Recording, flag: str, times: ArrayLike | str) -> Recording:
    if not isinstance(times, str):
        return recording.restrict(times)
    wanted = intervals_or_names(flag, times)
    if isinstance(wanted, np.ndarray):
        return recording.restrict(wanted)
    named = recording.named_epochs
    if unknown := [name for name in wanted if name not in named]:
        raise ValueError(
            f"{flag} has {listed(unknown)}; give START:END in seconds, or names of epochs, "
            f"of which the recording has {listed(named) or 'none'}"
        )
    return recording.restrict(spans.union(*(named[name] for name in wanted)))


def rest(recording: Recording, taken: Recording) -> Recording:
    left = spans.subtract(spans.intersect(recording.epochs, recording._window), taken.epochs)
    if len(left) == 0:
        raise ValueError("those intervals leave nothing over; give both --train and --decode")
    return recording.restrict(left)
