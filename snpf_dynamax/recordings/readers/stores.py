"""HDF5 files and Zarr folders, as one kind of tree.

They are read directly, not through pynwb, which refuses a whole file for a flaw in a part that is
not needed, and whose Zarr reader unpickles.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import MAX_FILE_BYTES, existing_file
from snpf_dynamax.core.optional import require

if TYPE_CHECKING:
    import h5py

_MAX_VALUES = MAX_FILE_BYTES // 8
_MAX_DEPTH = 12  # no schema nests so deep, so only links in a circle do


class Node(ABC):
    """A group or an array."""

    path: PurePosixPath
    attributes: Mapping[str, Any]
    shape: tuple[int, ...] | None
    """``None`` for a group."""
    is_numeric: bool

    @abstractmethod
    def children(self) -> dict[str, "Node"]:
        """A group's members. Links to other files are not followed."""

    @abstractmethod
    def _read(self) -> NDArray: ...

    def values(self) -> NDArray:
        if np.prod(self.shape or (), dtype=float) > _MAX_VALUES:
            raise ValueError(f"{self.path} is past the limit of {_MAX_VALUES:,} values; split it")
        return self._read()

    def words(self) -> list[str]:
        return [_as_text(value) for value in self.values().ravel()]

    def targets(self) -> list[str] | None:
        """The names of the groups that an array of references points to, if they can be told."""
        return None

    def text(self, attribute: str) -> str:
        return _as_text(self.attributes.get(attribute, ""))

    def groups(self) -> Iterator["Node"]:
        """Every group below this one."""
        if len(self.path.parts) < _MAX_DEPTH:
            for name, child in self.children().items():
                if child.shape is None and name != "specifications":
                    yield child
                    yield from child.groups()


def short_names(nodes: list[Node]) -> list[str]:
    """For each node, as little of the end of its path as tells it from the others."""

    def shortest(node: Node) -> str:
        endings = ["/".join(node.path.parts[-size:]) for size in range(1, len(node.path.parts))]
        return next((x for x in endings if len(matching(nodes, x)) == 1), str(node.path))

    return [shortest(node) for node in nodes]


def matching(nodes: list[Node], name: str) -> list[Node]:
    exact = [node for node in nodes if str(node.path).strip("/") == name.strip("/")]
    return exact or [node for node in nodes if str(node.path).endswith(f"/{name}")]


def _as_text(value: object) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


class _Hdf5Node(Node):
    def __init__(self, item: "h5py.Group | h5py.Dataset", path: PurePosixPath) -> None:
        self._item, self.path, self.attributes = item, path, item.attrs
        is_array = hasattr(item, "dtype")
        self.shape = (item.shape or ()) if is_array else None
        self.is_numeric = is_array and item.dtype.kind in "biuf"

    def children(self) -> dict[str, Node]:
        external, members = require("h5py").ExternalLink, {}
        for name in self._item:
            if not isinstance(self._item.get(name, getlink=True), external):
                members[name] = self._item.get(name)
        return {
            name: _Hdf5Node(x, self.path / name) for name, x in members.items() if x is not None
        }

    def _read(self) -> NDArray:
        return np.asarray(self._item[()])

    def targets(self) -> list[str] | None:
        if require("h5py").check_ref_dtype(self._item.dtype) is None:
            return None
        return [PurePosixPath(self._item.file[target].name).name for target in self.values()]


class _ZarrNode(Node):
    def __init__(self, root: Path, stored_at: PurePosixPath, path: PurePosixPath) -> None:
        self._root, self._stored_at, self.path = root, stored_at, path
        self._folder = root / stored_at.relative_to("/")
        newer = self._json("zarr.json")
        self._about = self._json(".zarray") or newer
        self.attributes = self._json(".zattrs") or newer.get("attributes", {})
        self.shape = tuple(self._about["shape"]) if "shape" in self._about else None
        kind = str(self._about.get("dtype") or self._about.get("data_type"))
        self.is_numeric = kind.lstrip("<>|")[0] in "biuf"

    def _json(self, name: str) -> dict[str, Any]:
        file = self._folder / name
        return json.loads(existing_file(file).read_bytes()) if file.is_file() else {}

    def children(self) -> dict[str, Node]:
        folders = sorted(entry.name for entry in self._folder.iterdir() if entry.is_dir())
        targets = {name: self._stored_at / name for name in folders}
        for link in self.attributes.get("zarr_link", self.attributes.get("_LINKS", [])):
            if link["source"] == "." and ".." not in link["path"]:
                targets[link["name"]] = "/" / PurePosixPath(link["path"])
        return {name: _ZarrNode(self._root, x, self.path / name) for name, x in targets.items()}

    def _read(self) -> NDArray:
        if "pickle" in json.dumps(self._about).lower():
            raise ValueError(f"{self.path} holds pickled objects, which are never loaded")
        return np.asarray(require("zarr").open_array(str(self._folder), mode="r")[...])


@contextmanager
def open_store(path: Path) -> Iterator[Node]:
    """The root of a file or a folder. Raw voltages make them huge, and are never read."""
    top = PurePosixPath("/")
    try:
        if path.is_dir():
            yield _ZarrNode(path, top, top)
        else:
            with require("h5py").File(existing_file(path, np.inf), "r") as file:
                yield _Hdf5Node(file, top)
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise ValueError(
            f"{path} is cut off or is not of its kind ({error}); copy it again"
        ) from error
