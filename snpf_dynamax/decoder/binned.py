"""A recording in bins, with each unit counted only while it was observed."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from scipy import sparse, special

from snpf_dynamax.core import spans
from snpf_dynamax.core.exposure import Exposure, ObservedCounts, Selection, SharedCounts
from snpf_dynamax.decoder.unit_matching import in_fitted_units, summed_by_bin
from snpf_dynamax.decoder.unsorted.cells import MarkCells
from snpf_dynamax.recordings.notes import listed
from snpf_dynamax.recordings.observed import Observed
from snpf_dynamax.recordings.recording import Recording

# After a longer gap, in seconds, nothing of the state or of the units' gains is remembered, so a
# filter starts afresh instead of stepping through it.
_LONGEST_CROSSED_GAP = 600.0
_BREAK = 10.0  # seconds; across a longer gap, units may have been sorted anew
# A unit is lost if it is silent for this many seconds, in which its usual rate would have given
# this many spikes. A place cell can wait a few minutes for its field.
_LOST_SECONDS, _LOST_SPIKES = 300.0, 100.0


@dataclass(frozen=True)
class Binned:
    """Consecutive bins, gaps included."""

    time: Float[np.ndarray, " bins"]
    spikes: sparse.csr_array
    exposure: Exposure

    @classmethod
    def of(cls, recording: Recording, bin_width: float) -> Self:
        exposure = recording._exposure(bin_width)
        spikes = sparse.csr_array(recording.counts(bin_width))
        return cls(recording.bin_times(bin_width), spikes, exposure)

    @classmethod
    def in_units(
        cls, recording: Recording, bin_width: float, names: NDArray, cells: MarkCells | None
    ) -> Self:
        """With the units ``names``, in that order. They are the ``cells`` of unsorted spikes."""
        is_sorted = cells is None and recording._spikes.marks is None
        if is_sorted and np.array_equal(recording.unit_names, names):
            return cls.of(recording, bin_width)
        bins, exposure = recording._bins(bin_width), recording._exposure(bin_width)
        rows = bins.rows_of(recording._spikes.times)
        spikes, rows = recording._spikes.keep(rows >= 0), rows[rows >= 0]
        own = Observed(exposure.schedules, exposure.schedule_of)
        shares, observed = in_fitted_units(names, cells, spikes, own)
        exposure = replace(exposure, schedules=observed.schedules, schedule_of=observed.schedule_of)
        return cls(bins.ends, summed_by_bin(shares, rows, bins.count), exposure)

    @property
    def is_soft(self) -> bool:
        """Whether any spike is shared among several units."""
        return bool((self.spikes.data % 1).any())

    @property
    def counts(self) -> ObservedCounts:
        """As ``model.filter`` takes them."""
        counts = (SharedCounts if self.is_soft else ObservedCounts)(self.spikes)
        counts.exposure = self.exposure
        return counts

    @property
    def is_observed(self) -> Bool[np.ndarray, " bins"]:
        return self.exposure.of_any_unit() > 0

    def select(self, bins: Selection) -> Self:
        return type(self)(self.time[bins], self.spikes[bins], self.exposure.select(bins))

    def stretches(self, longest_gap: float = _LONGEST_CROSSED_GAP) -> list[slice]:
        """Runs of bins that begin and end observed, and hold no longer gap."""
        observed = np.flatnonzero(self.is_observed)
        if len(observed) == 0:
            raise ValueError("no bin of the recording was observed; check its epochs")
        breaks = np.flatnonzero(np.diff(observed) * self.exposure.width > longest_gap)
        firsts, lasts = observed[np.r_[0, breaks + 1]], observed[np.r_[breaks, -1]]
        return [slice(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]

    def seconds(self) -> Float[np.ndarray, " units"]:
        """How long each unit was observed."""
        exposure = self.exposure
        shares = [exposure.of_spans(own).sum(dtype=float) for own in exposure.schedules]
        return exposure.width * np.array(shares)[exposure.schedule_of]

    def mean_rates(self) -> Float[np.ndarray, " units"]:
        return self.spikes.sum(axis=0) / np.maximum(self.seconds(), self.exposure.width)

    def log_likelihoods(self, rates: NDArray, tempering: NDArray) -> Float[np.ndarray, " bins"]:
        """Each bin's tempered log probability, if every unit kept a constant rate."""
        exposure, rates, fired = self.exposure, np.maximum(rates, 1e-3), self.spikes.tocoo()
        totals = np.zeros(len(self.time))
        for number in np.unique(exposure.schedule_of):
            units = exposure.schedule_of == number
            seconds = exposure.width * exposure.of_spans(exposure.schedules[number])
            own = units[fired.col] & (seconds[fired.row] > 0)
            bins, columns = fired.row[own], fired.col[own]
            expected = seconds[bins] * rates[columns]
            surprise = fired.data[own] * np.log(expected) - special.gammaln(fired.data[own] + 1)
            totals += np.bincount(bins, tempering[columns] * surprise, len(totals))
            totals -= seconds * (tempering * rates)[units].sum()
        return totals

    def without_lost_units(self, rates: Float[np.ndarray, " units"], names: NDArray) -> Self:
        """Report units that fall silent against their usual ``rates``.

        One with no spike at all between two breaks was not sorted there, and becomes missing.
        """
        exposure = self.exposure
        schedules = [exposure.schedules[number] for number in exposure.schedule_of]
        absent, silent = np.zeros((2, len(names)), bool)
        for stretch in self.stretches(_BREAK):
            part = self.select(stretch)
            silences = part._longest_silences()
            is_lost = (silences > _LOST_SECONDS) & (silences * rates > _LOST_SPIKES)
            is_absent = (part.spikes.sum(axis=0) == 0) & (silences * rates > _LOST_SPIKES)
            is_absent &= silences > _LOST_SECONDS / 2  # with no spike at all, less is enough
            hole = np.array([[part.time[0] - exposure.width, part.time[-1]]])
            for unit in np.flatnonzero(is_absent):
                schedules[unit] = spans.subtract(schedules[unit], hole)
            absent, silent = absent | is_absent, silent | (is_lost & ~is_absent)
        if silent.any():
            warnings.warn(
                f"units {listed(names[silent])} were active in training, but are wholly silent for "
                f"over {_LOST_SECONDS / 60:g} minutes; if they were lost, give unit_epochs",
                stacklevel=4,
            )
        if not absent.any():
            return self
        warnings.warn(
            f"units {listed(names[absent])} were active in training, but are wholly silent for a "
            "whole epoch; they are taken as missing there",
            stacklevel=4,
        )
        observed = Observed.separately(schedules)
        # The bins of a stretch in which every unit is lost are still decoded.
        if len(spans.subtract(spans.union(*exposure.schedules), observed.epochs)):
            return self
        changes = {"schedules": observed.schedules, "schedule_of": observed.schedule_of}
        return replace(self, exposure=replace(exposure, **changes))  # type: ignore[arg-type]

    def _longest_silences(self) -> Float[np.ndarray, " units"]:
        """Each unit's longest observed time without a spike, in seconds."""
        exposure, by_unit = self.exposure, self.spikes.tocsc()
        silences = np.zeros(by_unit.shape[1])
        for number in np.unique(exposure.schedule_of):
            elapsed = np.cumsum(exposure.of_spans(exposure.schedules[number]), dtype=float)
            for unit in np.flatnonzero(exposure.schedule_of == number):
                fired = by_unit.indices[by_unit.indptr[unit] : by_unit.indptr[unit + 1]]
                silences[unit] = np.diff(elapsed[fired], prepend=0, append=elapsed[-1]).max()
        return silences * exposure.width
