"""Writing files atomically, and reading them within limits."""

import errno
import os
import signal
import tempfile
import threading
import uuid
import zipfile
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
    try:
        with tempfile.TemporaryFile(dir=path.parent):
            return path
    except OSError as error:
        raise PermissionError(
            f"cannot write {path}: its folder refuses files ({error.strerror}); choose another"
        ) from error


def unused_name(path: Path) -> Path:
    """``path``, or the first of ``name-2``, ``name-3`` and so on that holds nothing."""
    candidate, number = path, 1
    while candidate.exists() and (not candidate.is_dir() or any(candidate.iterdir())):
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


@contextmanager
def _tidy_at_sigterm(scratch: Path) -> Iterator[None]:
    """SIGTERM skips every ``finally``, unless the program handles it."""

    def end(*_: object) -> None:
        scratch.unlink(missing_ok=True)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` only if the block succeeds."""
    path = check_writable(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        with _tidy_at_sigterm(scratch):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
    except OSError as error:
        if scratch.name not in str(error) and error.errno not in (errno.ENOSPC, errno.EFBIG):
            raise
        raise OSError(f"cannot write {path} ({error.strerror}); choose another place") from error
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
    except ValueError as error:
        if "pickle" in str(error):
            raise ValueError(
                f"{path} holds pickled objects, which are never loaded; "
                "save plain numeric or string arrays"
            ) from error
        raise ValueError(f"{path} cannot be read ({error}); save it again") from error
    except PermissionError:
        raise
    except Exception as error:  # a damaged header raises almost any kind
        raise ValueError(f"{path} is cut off or is not an .npz file; save it again") from error


def read_npy(path: Path) -> NDArray:
    """A vector from an ``.npy`` file. Nothing is unpickled."""
    existing_file(path)
    try:
        # Mapping checks the stated shape against the file's size before anything is allocated.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)).ravel()
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is cut off, or holds pickled objects; export it again") from error
