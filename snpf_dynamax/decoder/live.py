"""Decoding counts as they arrive."""

from typing import Self

import numpy as np

from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder.fitted import Fitted
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.inference.data import Counts


class DecoderStream:
    """A decoder that takes counts as they arrive. Make one with ``Decoder.stream``."""

    def __init__(self, fit: Fitted, key: Key, start: float) -> None:
        self._fit, self._given_start, model = fit, float(start), fit.standard_model
        self._stream = model.stream(model.initialize()[0], key=key)
        self._stream.start_time = self._given_start

    def __repr__(self) -> str:
        bins = self._stream.num_bins
        now = self._stream.start_time + bins * self._fit.bin_width
        return describe("DecoderStream", {"num_bins": bins, "time": now})

    def update(self, counts: Counts) -> Decoded:
        """Decode the next ``(bins, units)`` counts, ordered as ``unit_names``. NaN is missing."""
        before = self._stream.num_bins
        posterior = self._stream.update(counts)
        numbers = np.arange(before + 1, self._stream.num_bins + 1)
        ends = self._stream.start_time + numbers * self._fit.bin_width
        return self._fit.decoded(ends, posterior)

    def save(self, path: PathLike) -> None:
        """Write the stream's state."""
        self._stream.save(path)

    def load(self, path: PathLike) -> Self:
        """Resume from a state that a stream of the same decoder saved."""
        self._stream.load(path)
        if self._given_start:
            self._stream.start_time = self._given_start
        return self
