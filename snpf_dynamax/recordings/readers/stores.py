"""HDF5 files and Zarr folders, as one kind of tree.

They are read directly, not through pynwb, which refuses a whole file for a flaw in a part that is
not needed, and whose Zarr reader unpickles.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import MAX_FILE_BYTES, existing_file
from snpf_dynamax.core.optional import require

if TYPE_CHECKING:
    import h5py

_MAX_VALUES = MAX_FILE_BYTES // 8
_TOP = PurePosixPath("/")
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
        """A group's members. HDF5's links are followed to files in the same folder, or below."""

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

    def unfollowed_links(self) -> dict[str, str]:
        """The file that each member which could not be reached is said to lie in."""
        return {}

    def linked_root(self) -> "Node | None":
        """That of the other file which it lies in, if it does."""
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


def _within(folder: Path, beside: Path, linked: str) -> Path | None:
    """Where a link leads. A file may come from a stranger, so never out of the ``folder``.

    One that was written on another machine is looked for under its own name.
    """
    for candidate in (beside / linked, beside / PureWindowsPath(linked).name):
        if candidate.resolve().is_relative_to(folder.resolve()) and candidate.exists():
            return candidate
    return None


class _Hdf5Files:
    """A file, and those that its links have led to."""

    def __init__(self, first: Path, stack: ExitStack) -> None:
        self._folder, self._stack = first.parent, stack
        self._opened: dict[Path, h5py.File] = {}
        self.first = self._open(first)

    def _open(self, path: Path) -> "h5py.File":
        if path.resolve() not in self._opened:
            file = require("h5py").File(existing_file(path, np.inf), "r")
            self._opened[path.resolve()] = self._stack.enter_context(file)
        return self._opened[path.resolve()]

    def member(self, group: "h5py.Group", name: str, depth: int = 0) -> "h5py.HLObject | None":
        """HDF5 itself would follow a link anywhere, so each step is taken here."""
        link, library = group.get(name, getlink=True), require("h5py")
        if not isinstance(link, library.ExternalLink | library.SoftLink):
            return group.get(name)
        item = group.file if link.path.startswith("/") else group
        if isinstance(link, library.ExternalLink):
            target = _within(self._folder, Path(group.file.filename).parent, link.filename)
            if target is None or not library.is_hdf5(target):
                return None
            item = self._open(target)
        for step in filter(None, link.path.split("/")):
            is_open = isinstance(item, library.Group) and depth < _MAX_DEPTH
            item = self.member(item, step, depth + 1) if is_open else None
        return item


class _Hdf5Node(Node):
    def __init__(self, item: "h5py.HLObject", path: PurePosixPath, files: _Hdf5Files) -> None:
        self._item, self.path, self.attributes, self._files = item, path, item.attrs, files
        is_array = hasattr(item, "dtype")
        self.shape = (item.shape or ()) if is_array else None
        self.is_numeric = is_array and item.dtype.kind in "biuf"

    def children(self) -> dict[str, Node]:
        members = {name: self._files.member(self._item, name) for name in self._item}
        return {
            name: _Hdf5Node(item, self.path / name, self._files)
            for name, item in members.items()
            if item is not None
        }

    def unfollowed_links(self) -> dict[str, str]:
        links = {name: self._item.get(name, getlink=True) for name in self._item}
        return {
            name: link.filename
            for name, link in links.items()
            if hasattr(link, "filename") and self._files.member(self._item, name) is None
        }

    def linked_root(self) -> Node | None:
        file = self._item.file
        return None if file == self._files.first else _Hdf5Node(file, _TOP, self._files)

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
        for link in self._links:
            if link["source"] == "." and ".." not in link["path"]:
                targets[link["name"]] = "/" / PurePosixPath(link["path"])
        return {name: _ZarrNode(self._root, x, self.path / name) for name, x in targets.items()}

    @property
    def _links(self) -> list[dict[str, str]]:
        return self.attributes.get("zarr_link", self.attributes.get("_LINKS", []))

    def unfollowed_links(self) -> dict[str, str]:
        return {link["name"]: link["source"] for link in self._links if link["source"] != "."}

    def _read(self) -> NDArray:
        if "pickle" in json.dumps(self._about).lower():
            raise ValueError(f"{self.path} holds pickled objects, which are never loaded")
        return np.asarray(require("zarr").open_array(str(self._folder), mode="r")[...])


@contextmanager
def open_store(path: Path) -> Iterator[Node]:
    """The root of a file or a folder. Raw voltages make them huge, and are never read."""
    try:
        if path.is_dir():
            yield _ZarrNode(path, _TOP, _TOP)
        else:
            with ExitStack() as stack:
                files = _Hdf5Files(path, stack)
                yield _Hdf5Node(files.first, _TOP, files)
    except (
        OSError,
        KeyError,
        RuntimeError,
        TypeError,
        UnicodeError,
        json.JSONDecodeError,
    ) as error:
        raise ValueError(
            f"{path} is cut off or is not of its kind ({error}); copy it again"
        ) from error
