"""A decoder's stream in a file."""

import hashlib
from typing import NamedTuple

import numpy as np

from snpf_dynamax.core.archives import Format, kind_of_file
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.decoder import storage
from snpf_dynamax.decoder.filters.average import AverageFilter
from snpf_dynamax.decoder.models.average import ModelAverage

_FORMAT = Format("decoder-stream", version=1)
# The arrays that tell one decoder from another. Later releases must hash the same ones.
_HASHED = ("rates", "weights", "tempering", "nodes")


class Clock(NamedTuple):
    num_bins: int
    start: float


def _digest(average: ModelAverage) -> str:
    hashed = hashlib.sha256(repr(float(average.bin_width)).encode())
    for model in average.models:
        arrays = storage.model_arrays(model)
        hashed.update(str(model.settings.backend).encode())
        for key in filter(arrays.__contains__, _HASHED):
            hashed.update(np.ascontiguousarray(arrays[key], "<f4").tobytes())
    return hashed.hexdigest()


def save(path: PathLike, average: ModelAverage, online: AverageFilter, clock: Clock) -> None:
    metadata = {"decoder": _digest(average), "num_bins": clock.num_bins, "start": clock.start}
    _FORMAT.write(path, online.arrays(), metadata)


def load(path: PathLike, average: ModelAverage, seed: int) -> tuple[AverageFilter, Clock]:
    """A filter in the saved state, if the file belongs to this decoder."""
    online = AverageFilter(average, seed)
    if kind_of_file(path) == "stream":
        return online, _resume_model_streams(path, average, online)
    archive = _FORMAT.read(path)
    if archive.value("decoder") != _digest(average):
        raise ValueError(f"{path} was saved with other params; load the decoder that it came from")
    arrays = {}
    for key, fresh in online.arrays().items():
        saved = arrays[key] = archive.take(key)
        if (saved.shape, saved.dtype) != (fresh.shape, fresh.dtype) or np.isnan(saved).any():
            raise archive.damaged(f"its array {key!r} does not suit this decoder")
    archive.refuse_unread()
    online.restore(arrays)
    return online, Clock(int(archive.value("num_bins")), float(archive.value("start")))


def _resume_model_streams(path: PathLike, average: ModelAverage, online: AverageFilter) -> Clock:
    """Up to 0.2.0, a decoder's stream was a dynamax stream for each model."""
    from snpf_dynamax.inference.stream import load_together

    ssms = [model.to_ssm(average.bin_width, average.space.standard) for model in average.models]
    streams = [ssm.stream(ssm.initialize()[0]) for ssm in ssms]
    load_together(path, streams)
    online.resume_from(streams)
    return Clock(streams[0].num_bins, streams[0].start_time)
