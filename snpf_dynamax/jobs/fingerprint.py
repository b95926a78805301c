"""Telling whether a job would give what it gave before."""

import hashlib
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path

import numpy as np

from snpf_dynamax.jobs.job import Job
from snpf_dynamax.recordings.recording import Recording


def fingerprint(job: Job, recording: Recording) -> str:
    """Of what was read, not of the files: so every sidecar counts, and a mere copy does not."""
    if isinstance(job.decoder, Path):
        decoder: object = job.decoder.read_bytes()
    else:
        decoder = job.decoder.get_params() | {"progress": None}
    digest = hashlib.sha256()
    for piece in _pieces([metadata.version("snpf-dynamax"), recording, decoder, job.plan]):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: object) -> Iterator[bytes]:
    """The contents of nested records, whose text may be abridged or hold an address."""
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        yield repr((array.dtype, array.shape)).encode()
        yield from _pieces(array.tolist()) if array.dtype == object else [array.tobytes()]
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _pieces(item)
    elif hasattr(value, "__dict__") and not callable(value):
        yield from _pieces([type(value).__name__, vars(value)])
    else:
        yield repr(value).encode()
