"""One way in for every kind of file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import PathLike, read_npz
from snpf_dynamax.recordings.readers import kilosort, nwb, text_tables
from snpf_dynamax.recordings.recording import Recording

_TEXT = (".csv", ".tsv", ".txt")


def _kind(path: Path) -> str:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder; check the path")
    kind = "folder" if path.is_dir() else path.suffix.lower()
    if kind not in ("folder", ".npz", ".nwb", *_TEXT):
        raise ValueError(
            f"{path} is of an unknown kind; give an .npz, .nwb, .csv or .tsv file, "
            "or a Kilosort folder"
        )
    return kind


def _pick(path: Path, arrays: dict[str, NDArray], *names: str) -> tuple[NDArray, ...]:
    if missing := [name for name in names if name not in arrays]:
        raise ValueError(f"{path} lacks the arrays {missing}; it has {list(arrays)}")
    return tuple(arrays[name] for name in names)


def _read_behaviour(
    path: Path, series: Sequence[str] | None, required: bool, arrays: dict[str, NDArray] | None
) -> tuple:
    """``arrays`` are those of an ``.npz`` that was already read."""
    kind = _kind(path)
    found: tuple | None = None
    if kind == ".nwb":
        found = nwb.read_behaviour(path, series)
    elif kind == ".npz":
        arrays = read_npz(path) if arrays is None else arrays
        if required or series or {"time", "position"} & set(arrays):
            found = _pick(path, arrays, "time", *(series or ["position"]))
            found = (found[0], np.column_stack(found[1:])) if len(found) > 2 else found
    elif kind in _TEXT and required:
        found = text_tables.read_behaviour(path, series)
    if found is None and (required or series):
        raise ValueError(f"{path} holds no behaviour; give an .npz, .nwb, .csv or .tsv that does")
    return found or ()


def load_recording(
    path: PathLike,
    behaviour: PathLike | None = None,
    *,
    series: str | Sequence[str] | None = None,
    sampling_rate: float | None = None,
    labels: str | Sequence[str] | None = None,
) -> Recording:
    """Read spikes, and any behaviour. ``docs/files.md`` describes the formats and their limits.

    Args:
        path: An ``.npz``, ``.nwb``, ``.csv`` or ``.tsv`` file, or a Kilosort or Phy folder.
        behaviour: The behaviour's file, if it is not in ``path``.
        series: The behaviour's NWB series, table columns or ``.npz`` arrays, by name.
        sampling_rate: Samples per second, for a Kilosort folder that does not say.
        labels: The cluster labels to keep, such as ``"good"``. By default, all but noise.
    """
    path = Path(path)
    series, labels = ([x] if isinstance(x, str) else x for x in (series, labels))
    kind = _kind(path)
    if kind != "folder" and (sampling_rate is not None or labels is not None):
        raise ValueError(f"sampling_rate and labels are for Kilosort folders, and {path} is a file")
    arrays = read_npz(path) if kind == ".npz" else {}
    if behaviour is None:
        tracking = _read_behaviour(path, series, required=False, arrays=arrays)
    else:
        tracking = _read_behaviour(Path(behaviour), series, required=True, arrays=None)
    if kind == ".nwb":
        return Recording.from_trains(nwb.read_spikes(path), *tracking)
    if kind == "folder":
        return Recording(*kilosort.read_spikes(path, sampling_rate, labels), *tracking)
    if kind == ".npz":
        return Recording(*_pick(path, arrays, "spike_times", "spike_units"), *tracking)
    return Recording(*text_tables.read_spikes(path), *tracking)
