"""Writing files atomically, and reading them within limits."""

import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

PathLike = str | os.PathLike[str]
MAX_FILE_BYTES = 4 * 2**30  # with its working copies, this fits the memory of a laptop


def check_writable(path: PathLike) -> Path:
    """Refuse a destination that cannot be a file, before any long work is done for it."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name to write to")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {path.parent} first")
    return path


def unused_name(path: Path) -> Path:
    """``path``, or the first of ``name-2``, ``name-3`` and so on that holds nothing."""
    candidate, number = path, 1
    while candidate.exists() and (not candidate.is_dir() or any(candidate.iterdir())):
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only if the block succeeds."""
    path = check_writable(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def existing_file(path: PathLike, max_bytes: float = MAX_FILE_BYTES) -> Path:
    """``path``, checked to be a file within the size limit."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; check the path")
    if path.stat().st_size > max_bytes:
        raise ValueError(f"{path} is past the limit of {max_bytes / 2**30:g} GiB; split it")
    return path


def read_npz(path: PathLike) -> dict[str, NDArray]:
    """Every array of an ``.npz`` file. Nothing is unpickled."""
    path = existing_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise ValueError(f"it unpacks past the limit of {MAX_FILE_BYTES / 2**30:g} GiB")
        with np.load(path, allow_pickle=False) as arrays:
            return {name: np.asarray(arrays[name]) for name in arrays.files}
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError) as error:
        raise ValueError(f"{path} is cut off or is not an .npz file; save it again") from error
    except ValueError as error:
        if "pickle" in str(error):
            raise ValueError(
                f"{path} holds pickled objects, which are never loaded; "
                "save plain numeric or string arrays"
            ) from error
        raise ValueError(f"{path} cannot be read: {error}") from error


def read_npy(path: Path) -> NDArray:
    """A vector from an ``.npy`` file. Nothing is unpickled."""
    existing_file(path)
    try:
        # Mapping checks the stated shape against the file's size before anything is allocated.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)).ravel()
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is cut off, or holds pickled objects; export it again") from error
