"""Tables that say where to look: events, each with a start and an end, and places."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from snpf_dynamax.recordings.readers.text_tables import TextTable, key_of
from snpf_dynamax.recordings.readers.time_columns import in_seconds, with_units

_STARTS = with_units(["start", "start_time", "starts", "onset", "begin"])
_ENDS = with_units(["end", "end_time", "ends", "stop", "stop_time", "offset"])


def read_events(path: Path) -> Float[np.ndarray, "events 2"]:
    """Rows of ``[start, end]`` in seconds, in the file's order."""
    table, edges = TextTable(path, list(_STARTS)), []
    for names in (_STARTS, _ENDS):
        key = table.find(list(names))
        times = table.numbers(key)
        table.refuse(key, ~np.isfinite(times), "a time in seconds")
        edges.append(in_seconds(table, key, times, table.units[key].lower() or names[key]))
    return np.column_stack(edges)


def read_places(path: Path, labels: Sequence[str]) -> Float[np.ndarray, "places columns"]:
    """The columns with these headings, such as ``"x (cm)"``."""
    keys = [key_of(label) for label in labels]
    table = TextTable(path, keys, may_be_one_column=True)
    return np.column_stack([table.numbers(table.find([key])) for key in keys])
