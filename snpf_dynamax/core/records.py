"""Dataclasses of arrays in a file, under keys that no renaming in the code can change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.archives import Archive

Record = TypeVar("Record")


@dataclass(frozen=True)
class KeyTable(Generic[Record]):
    """Where each field of a dataclass is saved.

    Attributes:
        kind: The dataclass.
        keys: Each field's key.
        nested: For a field that is itself a record, its table. Its keys follow the field's.
        optional: The fields that a file may lack, which then take their defaults.
    """

    kind: type[Record]
    keys: Mapping[str, str]
    nested: Mapping[str, "KeyTable"] = field(default_factory=dict)
    optional: tuple[str, ...] = ()

    def to_arrays(self, record: Record | None, prefix: str = "") -> dict[str, NDArray]:
        """Every field that is not ``None``."""
        arrays: dict[str, NDArray] = {}
        for name, key in self.keys.items():
            value = None if record is None else getattr(record, name)
            if name in self.nested:
                arrays |= self.nested[name].to_arrays(value, f"{prefix}{key}.")
            elif value is not None:
                arrays[prefix + key] = np.asarray(value)
        return arrays

    def read(self, archive: Archive, prefix: str = "", **others: object) -> Record:
        """Undo ``to_arrays``. ``others`` are the fields that are saved elsewhere."""
        values = dict(others)
        for name, key in self.keys.items():
            if name in self.optional and not archive.has(prefix + key):
                continue
            if name in self.nested:
                values[name] = self.nested[name].read(archive, f"{prefix}{key}.")
            else:
                array = archive.take(prefix + key)
                values[name] = array.item() if array.ndim == 0 else array
        return self.kind(**values)

    def from_arrays(self, arrays: Mapping[str, NDArray]) -> Record:
        """Undo ``to_arrays``, with no file."""
        return self.read(Archive(Path(), 0, dict(arrays), {}))


def same_keys(names: str) -> dict[str, str]:
    """For fields, named with spaces between, whose keys are their names."""
    return {name: name for name in names.split()}
