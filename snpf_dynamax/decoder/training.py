"""Training data in standard units, and its blocked folds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from snpf_dynamax.core import poisson
from snpf_dynamax.core.angles import short_way
from snpf_dynamax.decoder.binned import Binned
from snpf_dynamax.decoder.frame import Frame

MAX_DENSE_COUNTS = 10**8  # the fits hold several arrays of this size
NUM_FOLDS = 4  # each fit then sees most of the data, and each block several laps
MIN_SPIKES = 5  # a unit with fewer says nothing of the state
_MIN_TRUST = 0.1  # of its tuning; an unlucky block must not silence a unit
_STEPS = 2.0**16  # to which a path is rounded: far below any tracker's noise
_VELOCITY_SMOOTHING = 0.1  # seconds; removes jitter, and keeps turns
_DISPERSION_WINDOW = 0.5  # seconds; bursts and rate fluctuations act over about this long


@dataclass(frozen=True)
class Training:
    """Counts beside a path about one unit across, or an unwrapped angle. NaN is untracked."""

    binned: Binned
    path: NDArray
    circular: bool
    min_speed: float = 0.0
    """In standard units. Slower bins show the motion, but do not shape the rates."""

    @property
    def dt(self) -> float:
        return self.binned.exposure.width

    @cached_property
    def counts(self) -> NDArray:
        bins, units = self.binned.spikes.shape
        if bins * units > MAX_DENSE_COUNTS:
            raise ValueError(
                f"training this model on {bins:,} bins of {units} units is past the "
                f"limit of {MAX_DENSE_COUNTS:,} counts; widen the bins or train on less"
            )
        return self.binned.spikes.astype(np.float32).toarray() * (self.exposure > 0)

    @cached_property
    def exposure(self) -> NDArray:
        """``(bins, 1)`` or ``(bins, units)`` shares."""
        return self.binned.exposure.shares()

    @property
    def dim(self) -> int:
        return self.path.shape[1]

    @cached_property
    def tracked(self) -> NDArray:
        return np.isfinite(self.path).all(axis=1)

    @cached_property
    def known(self) -> NDArray:
        """The bins that rates are fitted to, and that candidates are scored on."""
        is_fast = np.linalg.norm(self.velocity, axis=1) >= self.min_speed
        return self.tracked & is_fast & self.binned.is_observed

    @cached_property
    def velocity(self) -> NDArray:
        """Smoothed, and never across a gap."""
        steps = np.diff(self.path, axis=0, prepend=np.nan) / self.dt
        seen = np.isfinite(steps)
        totals, weights = (
            ndimage.gaussian_filter1d(values, _VELOCITY_SMOOTHING / self.dt, axis=0)
            for values in (np.where(seen, steps, 0), seen.astype(float))
        )
        return totals / np.maximum(weights, 1e-9)

    @cached_property
    def held_out(self) -> list[slice]:
        """Consecutive blocks that hold equal shares of the tracked bins."""
        parts = np.array_split(np.flatnonzero(self.known), NUM_FOLDS)
        return [slice(part[0], part[-1] + 1) for part in parts]

    @cached_property
    def fold_of_bin(self) -> NDArray:
        starts = [block.start for block in self.held_out[1:]]
        return np.searchsorted(starts, np.arange(len(self.path)), side="right")

    def guess(self, path: NDArray) -> NDArray:
        """The errors of always guessing the mean."""
        if not self.circular:
            return self.path[self.tracked].mean(axis=0) - path
        return short_way(np.angle(np.exp(1j * self.path[self.tracked]).mean()) - path)

    def rows(self, fold: int | None) -> NDArray:
        """The tracked bins outside a fold's block; all of them for ``None``."""
        rows = self.known.copy()
        if fold is not None:
            rows[self.held_out[fold]] = False
        return rows

    def _flat(self, counts: NDArray) -> NDArray:
        """The ``counts`` of the known bins, spread evenly over each unit's observed time."""
        exposure = self.exposure[self.known]
        rates = counts.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1)
        return np.maximum(exposure * rates, 1e-9)

    def _gains(self, expected: NDArray) -> NDArray:
        """Each unit's Poisson log likelihood of ``expected`` counts, above a constant rate's."""
        counts, expected = self.counts[self.known], np.maximum(expected[self.known], 1e-9)
        flat = self._flat(counts)
        gains = poisson.terms(
            counts, np.ones((), np.float32), np.log(expected / flat), expected - flat
        )
        gains = gains.sum(axis=0, dtype=float)
        return np.where(counts.sum(axis=0) >= MIN_SPIKES, gains, 0)

    def gain(self, expected: NDArray) -> float:
        """How well held-out ``expected`` counts explain the spikes.

        Each unit counts in inverse proportion to its Fano factor, so that no burster decides.
        """
        return float(np.sum(np.maximum(self._gains(expected), 0) / self._fano))

    def trust(self, expected: NDArray) -> NDArray:
        """How much each unit's likelihood should count, given its held-out ``expected`` counts.

        It is the inverse of the unit's dispersion, relative to the median unit's, times the share
        of its fitted tuning that held up in other blocks.
        """
        dispersion, means = self.dispersion(expected), np.maximum(expected[self.known], 1e-9)
        promised = (means * np.log(means / self._flat(means))).sum(axis=0, dtype=float)
        # For small modulations, this is the slope of the true log rate on the fitted one.
        slope = (1 + self._gains(expected) / np.maximum(promised, 1e-6)) / 2
        return np.median(dispersion) / dispersion * np.clip(slope, _MIN_TRUST, 1) ** 2

    @cached_property
    def _fano(self) -> NDArray:
        flat = np.zeros_like(self.counts)
        flat[self.known] = self._flat(self.counts[self.known])
        return self.dispersion(flat)

    def dispersion(self, expected: NDArray) -> NDArray:
        """Each unit's squared error about ``expected`` counts, as a multiple of Poisson's."""
        starts = np.arange(0, self.known.sum(), max(round(_DISPERSION_WINDOW / self.dt), 1))
        seen, means = (np.add.reduceat(x[self.known], starts) for x in (self.counts, expected))
        return np.maximum(((seen - means) ** 2).sum(axis=0) / np.maximum(means.sum(axis=0), 1), 1)


def standardize(tracked: NDArray, period: float) -> tuple[NDArray, Frame, NDArray]:
    """The path in standard units, the frame that undoes that, and its mean.

    The path is rounded far below any tracker's noise, so that metres and pixels give the same
    numbers, and so the same choices.
    """
    known = tracked[np.isfinite(tracked).all(axis=1)]
    if period:
        offset, scale = np.zeros(1), period / (2 * np.pi)
        mean = np.angle(np.exp(1j * known / scale).mean(axis=0)) % (2 * np.pi) * scale
        tracked = tracked - period * np.floor(known[0] / period)
    else:
        offset = mean = known.mean(axis=0)
        scale = float(np.ptp(known, axis=0).max())
    return np.round((tracked - offset) / scale * _STEPS) / _STEPS, Frame(offset, scale), mean
