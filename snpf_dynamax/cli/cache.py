"""Keeping compiled programs between runs of the command, in JAX's own cache."""

import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**28  # a decode adds a few megabytes for each new size of recording
COMPLAINT = "persistent compilation cache"  # in each of JAX's warnings about its files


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
    if COMPLAINT not in warning or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return False
    _trim(_folder(), -1)
    return True


@contextmanager
def compiled_programs_kept() -> Iterator[None]:
    """Use the cache, unless JAX already has one or there is nowhere to keep it."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    folder = _folder()
    if jax.config.values["jax_compilation_cache_dir"] or not _is_ours_alone(folder):
        yield
        return
    _trim(folder, _MOST_BYTES)
    # Hundreds of small programs take as long to compile as the few large ones.
    slow_enough = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", slow_enough)
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
