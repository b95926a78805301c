"""MATLAB's files, of either generation."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from snpf_dynamax.core.files import MAX_FILE_BYTES, existing_file
from snpf_dynamax.core.optional import require

_BYTES_OF = {"double": 8, "int64": 8, "uint64": 8, "single": 4, "int32": 4, "uint32": 4}


def read_matlab(path: Path) -> dict[str, Any]:
    reader = require("pymatreader")
    _check_matlab_size(existing_file(path))
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes in variables that go unused
            content = reader.read_mat(path)
    except Exception as error:  # SciPy and h5py raise many kinds
        raise ValueError(f"{path} is cut off or is not a MATLAB file; save it again") from error
    return dict(_flattened({k: v for k, v in content.items() if not k.startswith("__")}))


def _check_matlab_size(path: Path) -> None:
    """By what it declares, as a few packed bytes can stand for gigabytes."""
    h5py, sizes = require("h5py"), []
    with suppress(Exception):  # reading it will say that it is damaged
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        else:
            for _, shape, kind in require("scipy.io").whosmat(path):
                sizes.append(math.prod(shape) * _BYTES_OF.get(kind, 1) * (kind != "sparse"))
    if sum(sizes) > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} unpacks to {sum(sizes) / 2**30:.3g} GiB, past the limit of "
            f"{MAX_FILE_BYTES / 2**30:g} GiB; save only the spikes and the behaviour"
        )


def _flattened(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
