"""Dataclasses of arrays, saved under their fields' names."""

from dataclasses import MISSING, fields, is_dataclass
from typing import TypeVar, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.archives import Archive

Record = TypeVar("Record")


def to_arrays(record: object, prefix: str = "") -> dict[str, NDArray]:
    """The fields that are not ``None``. Those of a nested dataclass are ``outer.inner``."""
    arrays: dict[str, NDArray] = {}
    for field in fields(record):  # type: ignore[arg-type]
        name, value = prefix + field.name, getattr(record, field.name)
        if is_dataclass(value):
            arrays |= to_arrays(value, f"{name}.")
        elif value is not None:
            arrays[name] = np.asarray(value)
    return arrays


def from_arrays(kind: type[Record], archive: Archive, prefix: str = "") -> Record:
    """Undo ``to_arrays``. A field that the file lacks takes its default, if it has one."""
    hints = get_type_hints(kind)
    values: dict[str, object] = {}
    for field in fields(kind):  # type: ignore[arg-type]
        name, hint = prefix + field.name, hints[field.name]
        is_saved = any(saved == name or saved.startswith(f"{name}.") for saved in archive.arrays)
        if not is_saved and field.default is not MISSING:
            continue
        nested = [option for option in (hint, *get_args(hint)) if is_dataclass(option)]
        if nested:
            values[field.name] = from_arrays(nested[0], archive, f"{name}.")  # type: ignore[arg-type]
        elif hint in (bool, int, float, str):
            values[field.name] = hint(archive.array(name).item())
        else:
            values[field.name] = archive.array(name)
    return kind(**values)
