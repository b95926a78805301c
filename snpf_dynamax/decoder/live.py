"""Decoding counts as they arrive."""

from typing import Self

import numpy as np

from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder.fitted import Fitted
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.unsorted.arriving import shared_counts
from snpf_dynamax.inference.data import Counts
from snpf_dynamax.inference.stream import load_together, save_together


class DecoderStream:
    """A decoder that takes counts as they arrive. Make one with ``Decoder.stream``.

    Example:
        >>> import snpf_dynamax as sd
        >>> train, test = sd.scenarios.track_recording().split()
        >>> decoder = sd.Decoder(progress=False).fit(train)
        >>> stream = decoder.stream(start=test.start)
        >>> for counts in test.counts(decoder.bin_width)[:3].toarray():
        ...     latest = stream.update(counts)
        >>> stream
        DecoderStream(num_bins=3, time=72.1)
    """

    def __init__(self, fit: Fitted, key: Key, start: float) -> None:
        self._fit, self._given_start = fit, float(start)
        models = [member.standard_model for member in fit.members]
        self._streams = [model.stream(model.initialize()[0], key=key) for model in models]
        self._stream = self._streams[0]  # keeps the clock
        self._stream.start_time = self._given_start

    def __repr__(self) -> str:
        bins = self._stream.num_bins
        now = self._stream.start_time + bins * self._fit.bin_width
        return describe("DecoderStream", {"num_bins": bins, "time": now})

    def update(self, counts: Counts) -> Decoded:
        """Decode the next bins.

        Args:
            counts: ``(bins, units)`` or ``(units,)``, ordered as ``unit_names``. NaN is missing.
                For a clusterless decoder, ``MarkedSpikes`` in the order of its
                ``electrode_names``.

        Returns:
            The estimates for these bins.

        Example:
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> decoder.stream().update(test.counts(decoder.bin_width)[:30])
            Decoded(bins=30, start=0.03333, end=1, columns=['x'], smoothed=False)
        """
        before = self._stream.num_bins
        exposure = None
        if self._fit.cells is not None:
            counts, exposure = shared_counts(self._fit.cells, counts)
        posteriors = [stream.update(counts, exposure=exposure) for stream in self._streams]
        numbers = np.arange(before + 1, self._stream.num_bins + 1)
        ends = self._stream.start_time + numbers * self._fit.bin_width
        return self._fit.decoded(ends, posteriors)

    def save(self, path: PathLike) -> None:
        """Write the stream's state and its clock, atomically.

        Args:
            path: The ``.npz`` file to write.

        Example:
            >>> import tempfile
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     decoder.stream().save(f"{folder}/state.npz")
        """
        save_together(path, self._streams)

    def load(self, path: PathLike) -> Self:
        """Resume from a state that a stream of the same decoder saved.

        Args:
            path: The file.

        Returns:
            This stream. It keeps the saved clock, unless it was given a ``start`` of its own.

        Example:
            >>> import tempfile
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     decoder.stream(start=72.0).save(f"{folder}/state.npz")
            ...     decoder.stream().load(f"{folder}/state.npz")
            DecoderStream(num_bins=0, time=72)
        """
        load_together(path, self._streams)
        if self._given_start:
            self._stream.start_time = self._given_start
        return self
