"""A table's column of times, in whichever unit it states."""

from collections.abc import Sequence

import numpy as np

from snpf_dynamax.core.spans import Times
from snpf_dynamax.core.stated_units import SECONDS_IN
from snpf_dynamax.recordings.notes import ChoiceError
from snpf_dynamax.recordings.readers.text_tables import TextTable

_STEMS = (
    "time",
    "times",
    "spike_time",
    "spike_times",
    "timestamp",
    "timestamps",
    "time_stamp",
    "t",
)


def with_units(stems: Sequence[str]) -> dict[str, str]:
    """Headings such as ``time`` and ``time_ms``, each with the unit that it states."""
    units = [unit for unit in (*SECONDS_IN, "samples") if unit]
    return dict.fromkeys(stems, "") | {f"{stem}_{unit}": unit for stem in stems for unit in units}


_UNIT_OF = with_units(_STEMS)
TIME_NAMES = tuple(_UNIT_OF)


def unit_of(table: TextTable, key: str) -> str:
    return table.units[key].lower() or _UNIT_OF.get(key, "")


def seconds(table: TextTable, sampling_rate: float | None = None) -> Times:
    """The time column. With a ``sampling_rate`` it holds sample numbers."""
    key = table.find(TIME_NAMES)
    unit, times = unit_of(table, key), table.numbers(key)
    table.refuse(key, ~np.isfinite(times), "a time in seconds")
    if unit.rstrip("s") == "sample" and sampling_rate is None:
        raise ChoiceError(
            f"{table.path} has {key} in samples; pass sampling_rate (--sampling-rate)"
        )
    if sampling_rate is not None:
        if unit not in ("", "sample", "samples") or (times % 1 != 0).any():
            raise ValueError(f"{table.path} has no sample numbers; leave sampling_rate out")
        return times / sampling_rate
    return in_seconds(table, key, times, unit)


def in_seconds(table: TextTable, key: str, times: Times, unit: str) -> Times:
    if unit not in SECONDS_IN:
        raise ValueError(f"{table.path} has {key} in {unit!r}; give it in s or ms")
    return times * SECONDS_IN[unit]
