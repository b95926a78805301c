"""NWB files, through pynwb."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import MAX_FILE_BYTES, existing_file
from snpf_dynamax.core.optional import require

_MAX_VALUES = MAX_FILE_BYTES // 8


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    pynwb = require("pynwb")
    existing_file(path, np.inf)  # raw voltages make these files huge, and are never read
    with ExitStack() as stack:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of old schema versions and unused fields
                content = stack.enter_context(pynwb.NWBHDF5IO(path, "r")).read()
        except Exception as error:  # h5py and hdmf raise many kinds
            raise ValueError(f"{path} is cut off or is not an NWB file; copy it again") from error
        yield content


def _check_size(path: Path, data: Any) -> None:
    if np.prod(data.shape, dtype=float) > _MAX_VALUES:
        raise ValueError(f"{path} has an array past the limit of {_MAX_VALUES:,} values; split it")


def read_spikes(path: Path) -> dict[int, NDArray]:
    """Each unit's spike times, by its id."""
    with _opened(path) as content:
        units = content.units
        if units is None or "spike_times" not in units.colnames:
            raise ValueError(f"{path} has no units with spike times; add the sorted spikes")
        _check_size(path, units.spike_times.data)
        return {int(unit): units["spike_times"][row] for row, unit in enumerate(units.id[:])}


def _behaviour_series(content: Any) -> dict[str, Any]:
    """Numeric series of a few columns, by name; ``parent/name`` where names repeat."""
    pynwb = require("pynwb")
    found = [
        series
        for series in content.objects.values()
        if isinstance(series, pynwb.TimeSeries)
        and not isinstance(series, pynwb.ecephys.ElectricalSeries | pynwb.image.ImageSeries)
        and len(series.data.shape) <= 2
    ]
    names = [series.name for series in found]
    return {s.name if names.count(s.name) == 1 else f"{s.parent.name}/{s.name}": s for s in found}


def read_behaviour(path: Path, names: Sequence[str] | None) -> tuple[NDArray, NDArray] | None:
    """The named series side by side, in their stated units, or the only one there is."""
    with _opened(path) as content:
        available = _behaviour_series(content)
        if names is None and not available:
            return None
        if (names is None and len(available) > 1) or not set(names or ()) <= set(available):
            problem = "has several behaviour series" if names is None else f"lacks one of {names}"
            raise ValueError(
                f"{path} {problem}; choose with series (--series) from: "
                + ", ".join(sorted(available))
            )
        chosen = [available[name] for name in names or available]
        for series in chosen:
            _check_size(path, series.data)
        times = [np.asarray(series.get_timestamps(), float) for series in chosen]
        if not all(np.array_equal(time, times[0]) for time in times):
            raise ValueError(f"the series {names} of {path} have different time stamps; choose one")
        return times[0], np.column_stack([series.get_data_in_units() for series in chosen])
