"""The held-out spans on which every model is tried, and the scores that it gets there."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.error_bars import share_inside
from snpf_dynamax.decoder.encoders.tallies import Tallies
from snpf_dynamax.decoder.motion.paths import step_bins
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.training import NUM_FOLDS, Training

Columns = Float[np.ndarray, "steps dim"]

WARM_UP = 2.0  # seconds in which a filter that starts from nothing is not scored
_LONGEST_SPAN = 240.0  # seconds of each block; several times the memory of the gains
_MOST_STEPS = 1500  # in a span, unless that would leave it under the shortest
_SHORTEST_SPAN = 100.0  # seconds
# Trials pool bins into steps, in which the path moves this share of its extent: well under any
# decoder's error, and several times quicker to filter.
_MOVE_IN_A_STEP, _LONGEST_STEP = 0.04, 0.25
_WANTED_COVERAGE = 0.93  # below it, a gap from 0.95 is more than a block's noise


class Candidate(NamedTuple):
    """Settings, and how they did on the held-out blocks, in the behaviour's units.

    Attributes:
        settings: What was tried.
        crps: The continuous ranked probability score: an error that also rewards honest error bars.
        rmse: The root of the mean squared distance.
        coverage: The share of bins and coordinates within 1.96 posterior standard deviations,
            before any calibration.

    Example:
        >>> import snpf_dynamax as sd
        >>> train, test = sd.scenarios.track_recording().split()
        >>> decoder = sd.Decoder(progress=False).fit(train)
        >>> min(tried.rmse for tried in decoder.candidates) < 10  # centimetres
        True
    """

    settings: Settings
    crps: float
    rmse: float
    coverage: float

    @classmethod
    def _of(cls, settings: Settings, errors: Columns, variances: Columns) -> "Candidate":
        rmse = np.sqrt(np.mean(np.sum(errors**2, axis=1)))
        mean_crps = crps(errors, variances).mean()
        return cls(settings, float(mean_crps), float(rmse), share_inside(errors, variances))

    @property
    def cost(self) -> float:
        """The ``crps``, with a penalty for intervals that are too narrow."""
        return self.crps * (1 + 2 * max(_WANTED_COVERAGE - self.coverage, 0))


def crps(errors: Columns, variances: Columns) -> Columns:
    """The continuous ranked probability score of Gaussian estimates (Gneiting and Raftery 2007)."""
    spread = np.sqrt(variances + 1e-12)
    z = errors / spread
    bell = (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5
    return errors * special.erf(z / 2**0.5) + spread * bell


class Misses(NamedTuple):
    """How estimates did in the scored steps of all the spans."""

    errors: Columns
    variances: Columns


@dataclass(frozen=True)
class Span:
    """Part of a held-out block, in steps of several bins."""

    fold: int
    bins: slice
    middles: Int[np.ndarray, " steps"]
    """The bin that ends nearest to each step's middle, counted from the span's start."""
    counts: Float[np.ndarray, "steps units"]
    seconds: Float[np.ndarray, "steps units"]
    path: Columns
    is_scored: Bool[np.ndarray, " steps"]


@dataclass(frozen=True)
class Validation:
    spans: list[Span]
    step: float
    """Seconds."""
    circular: bool

    @classmethod
    def of(cls, training: Training, fineness: float = 1.0) -> Self:
        """With steps that are ``fineness`` times shorter than usual, down to one bin."""
        speed = np.sqrt(np.mean(np.sum(training.velocity[training.known] ** 2, axis=1)))
        extent = 2.0 if training.circular else 1.0
        wanted = min(_MOVE_IN_A_STEP * extent / max(speed, 1e-9), _LONGEST_STEP) / fineness
        shortest_block = min(block.stop - block.start for block in training.held_out)
        move = step_bins(training.dt)
        size = move * max(int(min(wanted / training.dt, shortest_block / 25) / move + 0.01), 1)
        size = min(size, shortest_block)
        seconds = np.clip(_MOST_STEPS * size * training.dt, _SHORTEST_SPAN, _LONGEST_SPAN)
        spans = [_span(training, fold, size, seconds) for fold in range(NUM_FOLDS)]
        return cls(spans, size * training.dt, training.circular)

    @cached_property
    def path(self) -> Columns:
        return self.scored([span.path for span in self.spans])

    def scored(self, by_span: list[np.ndarray]) -> np.ndarray:
        """The scored steps of values that were worked out for each span."""
        pairs = zip(by_span, self.spans, strict=True)
        return np.concatenate([values[span.is_scored] for values, span in pairs])

    def errors(self, means: Columns) -> Columns:
        return short_way(means - self.path) if self.circular else means - self.path


def _span(training: Training, fold: int, size: int, seconds: float) -> Span:
    """Of a long block, the part that lies furthest from the other blocks."""
    known = np.flatnonzero(training.known & (training.fold_of_bin == fold))
    length = min(round(seconds / training.dt), known[-1] + 1 - known[0])
    starts = known[known + length <= known[-1] + 1]
    first = starts[round(fold / (NUM_FOLDS - 1) * (len(starts) - 1))]
    steps = max(length // size, 1)
    bins = slice(first, min(first + steps * size, len(training.path)))
    groups = np.arange(bins.stop - first) // size
    tallies = Tallies(training.binned.select(bins), np.ones(len(groups), bool))
    middles = np.minimum(np.arange(steps) * size + (size - 1) // 2, len(groups) - 1)
    is_scored = training.known[first + middles]
    is_scored[: min(round(WARM_UP / training.dt / size), is_scored.sum() // 4)] = False
    observed = tallies.spikes(groups, steps), tallies.seconds(groups, steps)
    return Span(fold, bins, middles, *observed, training.path[first + middles], is_scored)
