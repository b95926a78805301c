"""Keeping compiled programs between runs of the command, in JAX's own cache."""

import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**28  # a decode adds a few megabytes for each new size of recording
_FOLDER, _SLOW_ENOUGH = "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
_COMPLAINT = "persistent compilation cache"  # in each of JAX's warnings about its files


def _folder() -> Path:
    """One for each kind of processor, as the machines of a cluster share a home."""
    kind = platform.machine()
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        kind += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    name = hashlib.sha256(kind.encode()).hexdigest()[:12]
    return platformdirs.user_cache_path("snpf-dynamax", appauthor=False) / name


def _trim(folder: Path, most_bytes: int) -> None:
    """Delete the oldest programs, until the rest fit."""
    with suppress(OSError):  # another run may be doing the same
        newest_first = sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime)
        for path in newest_first:
            most_bytes -= path.stat().st_size
            if most_bytes < 0:
                path.unlink()


def _is_ours_alone(folder: Path) -> bool:
    """Make the folder. What it holds is executed, so nobody else may write there."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    is_private = os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return is_private and os.access(folder, os.W_OK)


def heals(warning: str) -> bool:
    """If a warning is of a damaged program, which JAX would keep for ever, start afresh."""
    if _COMPLAINT not in warning or os.environ.get(_FOLDER) != str(_folder()):
        return False
    _trim(_folder(), -1)
    return True


def _configure_if_loaded(folder: str | None, slow_enough: float) -> None:
    """Most commands never need JAX. If one loads it later, it reads the environment."""
    if "jax" in sys.modules:
        import jax
        from jax.experimental.compilation_cache import compilation_cache

        jax.config.update(_FOLDER.lower(), folder)
        jax.config.update(_SLOW_ENOUGH.lower(), slow_enough)
        compilation_cache.reset_cache()


@contextmanager
def compiled_programs_kept() -> Iterator[None]:
    """Use the cache, unless JAX already has one or there is nowhere to keep it."""
    given = os.environ.get(_FOLDER), os.environ.get(_SLOW_ENOUGH, 1.0)
    if "jax" in sys.modules:
        config = sys.modules["jax"].config.values
        given = config[_FOLDER.lower()], config[_SLOW_ENOUGH.lower()]
    folder = _folder()
    if given[0] or not _is_ours_alone(folder):
        yield
        return
    _trim(folder, _MOST_BYTES)
    # Hundreds of small programs take as long to compile as the few large ones.
    before = dict(os.environ)
    os.environ |= {_FOLDER: str(folder), _SLOW_ENOUGH: "0"}
    _configure_if_loaded(str(folder), 0)
    try:
        yield
    finally:
        for name in (_FOLDER, _SLOW_ENOUGH):
            os.environ.pop(name)
            os.environ |= {name: before[name]} if name in before else {}
        _configure_if_loaded(None, float(given[1]))
