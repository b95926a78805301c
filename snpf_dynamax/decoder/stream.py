"""Decoding counts as they arrive."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.printing import describe
from snpf_dynamax.decoder import kernel, stream_file
from snpf_dynamax.decoder.adaptation.filter import AdaptingFilter
from snpf_dynamax.decoder.adaptation.reporting import unit_changes
from snpf_dynamax.decoder.adaptation.unit_changes import UnitChanges
from snpf_dynamax.decoder.arriving import read_counts
from snpf_dynamax.decoder.filters.average import AverageFilter
from snpf_dynamax.decoder.fit import Fit
from snpf_dynamax.decoder.kernel import ByBin
from snpf_dynamax.decoder.readout import Estimates, Readout
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.stream_file import Live

if TYPE_CHECKING:
    from snpf_dynamax.inference.data import Counts

_BINS_AT_ONCE = 1024  # so that a long update takes little memory


class _SavedStart(float):
    """The start that nobody gave: 0, unless a saved stream brings its own."""


SAVED_START = _SavedStart(0.0)


class BinEstimate(NamedTuple):
    """What ``DecoderStream.step`` gives: one row of a ``Decoded``.

    Attributes:
        time: The bin's end.
        mean: The behaviour's columns, and then their velocities.
        covariance: Of those.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.BinEstimate(time=0.1, mean=[120.0, -30.0], covariance=[[9, 0], [0, 400]]).mean[0]
        120.0
    """

    time: float
    mean: Float[np.ndarray, " state_dim"]
    covariance: Float[np.ndarray, "state_dim state_dim"]


class DecoderStream:
    """A decoder that takes counts as they arrive. Make one with ``Decoder.stream``.

    It gives the causal estimates of ``predict``. All that it runs is compiled when it is made.

    Example:
        >>> import snpf_dynamax as sd
        >>> train, test = sd.scenarios.track_recording().split()
        >>> decoder = sd.Decoder(progress=False).fit(train)
        >>> stream = decoder.stream(start=test.start)
        >>> for counts in test.counts(decoder.bin_width)[:3].toarray():
        ...     time, mean, covariance = stream.step(counts)
        >>> stream
        DecoderStream(num_bins=3, time=72.1)
        >>> stream.update(test.counts(decoder.bin_width)[3:30])
        Decoded(bins=27, start=72.13, end=73, columns=['x'], smoothed=False)
    """

    def __init__(self, fit: Fit, seed: int, start: float, recruits: NDArray | None) -> None:
        """It adapts unless ``recruits`` is ``None``."""
        self._fit, self._seed, self._recruits = fit, seed, recruits
        self._keeps_its_start = start is not SAVED_START
        self._start = float(start)
        self._live = self._fresh()
        average = self._average = self._live.average
        self._counts, self._seconds = np.zeros((2, 1, len(average.unit_names)), np.float32)
        # One bin goes through every compiled function, and is then forgotten.
        trial = AverageFilter(average, seed)
        posteriors = trial.update(self._counts, self._seconds)
        correction = average.calibration.causal
        self._readout = Readout(
            trial.column_weights, correction, average.space, posteriors.state_dim
        )
        kernel.read_bin(self._counts, self._seconds, average.bin_width)
        self._readout(posteriors)
        self._num_bins = 0

    def _fresh(self) -> Live:
        if self._recruits is None:
            average = self._fit.average
            live = Live(average, AverageFilter(average, self._seed), average.mark_reader())
            live.arrays()  # a backend's stream is made on first use
            return live
        with threadpool_limits(1, "blas"):
            learner = self._fit.learner(self._recruits, self._start)
            learner.warm_up()
        average = learner.rule.anchor.average
        return Live(average, AdaptingFilter(learner), average.mark_reader(follows_drift=True))

    @property
    def unit_names(self) -> NDArray:
        """The columns of the counts that it takes."""
        return self._average.unit_names

    @property
    def unit_changes(self) -> UnitChanges | None:
        """If it adapts, what has become of each unit so far."""
        learner = self._live.learner
        return None if learner is None else unit_changes(learner.rule.anchor, learner.adaptation)

    def __repr__(self) -> str:
        return describe("DecoderStream", {"num_bins": self._num_bins, "time": self._time})

    @property
    def _time(self) -> float:
        return self._start + self._num_bins * self._average.bin_width

    def _advance(self, counts: ByBin, seconds: ByBin) -> Estimates:
        posteriors = self._live.filter.update(counts, seconds)
        self._num_bins += len(counts)
        return self._readout(posteriors)

    def step(self, counts: "Counts") -> BinEstimate:
        """Decode one bin, as quickly as can be.

        Args:
            counts: ``(units,)``, or one bin in any form that ``update`` takes.

        Returns:
            The bin's end, and the estimate there.
        """
        row, seconds = self._counts, self._seconds
        is_plain = type(counts) is np.ndarray and counts.dtype.kind in "biuf"
        if is_plain := is_plain and counts.shape == row.shape[1:] and self._average.cells is None:  # type: ignore[union-attr]
            row[0] = counts
        if not (is_plain and kernel.read_bin(row, seconds, self._average.bin_width)):
            row, seconds = read_counts(counts, self._average, self._live.marks, bins=1)
        means, covariances, _ = self._advance(row, seconds)
        return BinEstimate(self._time, means[0], covariances[0])

    def update(self, counts: "Counts") -> Decoded:
        """Decode the next bins. If they are refused, the stream is as it was.

        Args:
            counts: ``(bins, units)`` or ``(units,)``, ordered as ``unit_names``. NaN is missing.
                For a clusterless decoder, ``MarkedSpikes`` in the order of its
                ``electrode_names``.

        Returns:
            The estimates for these bins.
        """
        rows, seconds = read_counts(counts, self._average, self._live.marks)
        numbers = self._num_bins + 1 + np.arange(len(rows))
        blocks = [
            slice(first, first + _BINS_AT_ONCE) for first in range(0, len(rows), _BINS_AT_ONCE)
        ]
        estimates = Estimates.in_turn([self._advance(rows[x], seconds[x]) for x in blocks])
        ends = self._start + numbers * self._average.bin_width
        return self._average.decoded(ends, estimates)

    def save(self, path: PathLike) -> None:
        """Write the stream's state, its clock and any learning, atomically.

        Args:
            path: The ``.npz`` file to write.
        """
        clock = stream_file.Clock(self._num_bins, self._start)
        stream_file.save(path, self._live, clock)

    def load(self, path: PathLike) -> Self:
        """Resume from a state that a stream of the same decoder saved.

        Args:
            path: The file.

        Returns:
            This stream. It keeps the saved clock, unless it was given a ``start`` of its own.
        """
        self._live, clock = stream_file.load(path, self._fresh())
        self._num_bins = clock.num_bins
        self._start = self._start if self._keeps_its_start else clock.start
        if self._live.learner is not None:
            self._live.learner.start = self._start
        return self
