"""When a video's frames were taken."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import read_npy
from snpf_dynamax.core.spans import Times
from snpf_dynamax.recordings.arrays import as_times
from snpf_dynamax.recordings.notes import ChoiceError
from snpf_dynamax.recordings.readers.request import Request
from snpf_dynamax.recordings.readers.text_tables import TextTable, find_header, read_lines
from snpf_dynamax.recordings.readers.time_columns import TIME_NAMES, seconds


def is_in_frames(request: Request) -> bool:
    """Whether the user says that the behaviour's times are frame numbers."""
    return request.frame_rate is not None or request.frame_times is not None


def given_frame_times(request: Request) -> Times | None:
    given = request.frame_times
    if given is None:
        return None
    is_file = isinstance(given, str | os.PathLike)
    return as_times("frame_times", _read_times(Path(given)) if is_file else given)  # type: ignore[arg-type]


def frame_times(frames: NDArray, source: Path, request: Request) -> Times:
    """The seconds of frames that are numbered from 0."""
    request.honour("frame_rate", "frame_times")
    if (frames % 1 != 0).any():
        raise ValueError(
            f"the times in {source} are not whole, so they are no frame numbers; "
            "leave frame_rate and frame_times out"
        )
    if request.frame_rate is not None:
        return frames / request.frame_rate
    if (times := given_frame_times(request)) is None:
        raise ChoiceError(
            f"{source} numbers its frames and does not time them; pass frame_rate (--frame-rate) "
            "if frame 0 is at 0 s, or else frame_times (--frame-times)"
        )
    numbers = frames.astype(int)
    if len(times) == np.ptp(numbers) + 1:  # whichever number the first frame has
        return times[numbers - numbers.min()]
    if numbers.min() < 0 or numbers.max() >= len(times):
        raise ValueError(
            f"frame_times has {len(times):,} entries and {source} has frames {numbers.min()} to "
            f"{numbers.max():,}; give a time for every frame"
        )
    request.notes.warn(
        f"frame_times has {len(times):,} entries and the last frame of {source.name} is number "
        f"{numbers.max():,}; if the camera dropped frames, the later ones are timed wrongly"
    )
    return times[numbers]


def _read_times(path: Path) -> NDArray:
    """From an ``.npy``, a table with a column of times, or a bare list."""
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    lines = read_lines(path)
    if find_header(lines, TIME_NAMES) is None:
        rows = [line for line in lines if line.strip()]
        has_heading = bool(rows) and any(map(str.isalpha, rows[0].lower().replace("e", "")))
        # A second column lets the table reader, with its units and decimal commas, take a list.
        lines = [f"{row}\t0" for row in (rows if has_heading else ["time", *rows])]
    return seconds(TextTable(path, TIME_NAMES, lines))
