"""The folder that ``snpf live --record`` writes. A crash may have cut any of its files short."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.files import existing_file
from snpf_dynamax.core.spans import Spans
from snpf_dynamax.recordings.marks import MAX_FEATURES, MarkRows
from snpf_dynamax.recordings.readers.request import Request
from snpf_dynamax.recordings.spikes import Spikes, name_units

FORMAT = {"format": "snpf-heard", "version": 1}
ABOUT = "heard.jsonl"
"""A line with the ``FORMAT``, and then one for each ``Unit``."""
SPIKES, MARKS, OBSERVED, EVENTS = "spikes.bin", "marks.bin", "observed.bin", "events.csv"
SPIKE = np.dtype([("time", "<f8"), ("unit", "<u4")])
TTL_PREFIX = "ttl"


class Unit(NamedTuple):
    name: str
    electrode: str
    is_sorted: bool
    num_marks: int


def _whole_lines(path: Path) -> list[str]:
    return existing_file(path).read_text().split("\n")[:-1]


def _whole_records(path: Path, dtype: DTypeLike) -> NDArray:
    if not path.exists():
        return np.zeros(0, dtype)
    return np.fromfile(path, dtype, existing_file(path).stat().st_size // np.dtype(dtype).itemsize)


def read_spikes(folder: Path, request: Request) -> Spikes:
    request.honour("marks")
    records = _whole_records(folder / SPIKES, SPIKE)
    observed = _whole_records(folder / OBSERVED, ("<f8", 2))
    if len(records) == 0 or len(observed) == 0:
        raise ValueError(f"{folder} holds no spikes; record while the source is sending")
    try:
        about, *rest = map(json.loads, _whole_lines(folder / ABOUT))
        if about != FORMAT:
            raise ValueError(f"it is {about}, and this release reads {FORMAT}")
        units = [Unit(**unit) for unit in rest]
        has_marks = request.marks
        if has_marks is None:
            has_marks = all(unit.num_marks and not unit.is_sorted for unit in units)
        names, columns = name_units(np.array([x.electrode if has_marks else x.name for x in units]))
        sizes = np.array([unit.num_marks for unit in units])[records["unit"]]
        marks = _marks(folder, sizes) if has_marks else None
        spikes = Spikes(records["time"].copy(), columns[records["unit"]], names, marks=marks)
        named = _high_lines(folder, observed.max())
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{folder} cannot be read ({error}); copy it again, or upgrade") from error
    spikes = spikes.with_epochs(observed, None, request.notes)
    return replace(spikes, named_epochs=named, follows_tracking=True)


def _marks(folder: Path, sizes: NDArray) -> MarkRows:
    if not 0 < sizes.max() <= MAX_FEATURES:
        raise ValueError("its spikes came without marks, so leave out marks (--marks)")
    marks = np.full((len(sizes), sizes.max()), np.nan, np.float32)
    values = _whole_records(folder / MARKS, "<f4")
    marks[np.arange(sizes.max()) < sizes[:, None]] = values[: sizes.sum()]
    return marks


def _high_lines(folder: Path, end: float) -> dict[str, Spans]:
    """When each TTL line was high."""
    rows = [line.split(",") for line in _whole_lines(folder / EVENTS)[1:]]
    events = np.array(rows, float).reshape(-1, 3)
    named = {}
    for line in np.unique(events[:, 1]):
        own = events[events[:, 1] == line]
        own = own[np.argsort(own[:, 0], kind="stable")]
        edges = np.append(own[:, 0], max(end, own[-1, 0]))
        named[f"{TTL_PREFIX}{line:.0f}"] = spans.union(edges[spans.runs(own[:, 2] > 0)])
    return named
