"""An LFP or a phase series, from any file that could hold behaviour."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core.spans import Times
from snpf_dynamax.recordings.notes import listed
from snpf_dynamax.recordings.readers.request import Request
from snpf_dynamax.recordings.sources import source_at


def read_signal(path: Path, series: str) -> tuple[Times, Float[np.ndarray, " times"]]:
    """The times and values of the column, array or NWB series with that name."""
    try:
        signal = source_at(path, Request(series=(series,))).behaviour()
    except ValueError as error:
        raise ValueError(str(error).replace("--series", "--theta-series")) from error
    if signal is None:
        raise ValueError(f"{path} holds no series called {series}; name one with --theta-series")
    if len(signal.names) > 1:
        raise ValueError(f"{series} in {path} has columns {listed(signal.names)}; give one channel")
    return signal.time, signal.position[:, 0]
