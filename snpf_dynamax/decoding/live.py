"""Decoding counts as they arrive."""

from typing import Any, Self

import numpy as np

from snpf_dynamax._files import PathLike
from snpf_dynamax._types import Key
from snpf_dynamax.decoding.fitted import Fitted
from snpf_dynamax.decoding.result import Decoded


class DecoderStream:
    """A decoder that takes counts as they arrive. Make one with ``Decoder.stream``."""

    def __init__(self, fit: Fitted, key: Key, start: float) -> None:
        self._fit, self._start, model = fit, start, fit.standard_model
        self._stream = model.stream(model.initialize()[0], key=key)

    def update(self, counts: Any) -> Decoded:
        """Decode the next ``(bins, units)`` counts, ordered as ``unit_names``. NaN is missing."""
        before, posterior = self._stream.num_bins, self._stream.update(counts)
        ends = self._start + np.arange(before + 1, self._stream.num_bins + 1) * self._fit.bin_width
        return self._fit.decoded(ends, posterior)

    def save(self, path: PathLike) -> None:
        """Write the stream's state."""
        self._stream.save(path)

    def load(self, path: PathLike) -> Self:
        """Resume from a state that a stream of the same decoder saved."""
        self._stream.load(path)
        return self
