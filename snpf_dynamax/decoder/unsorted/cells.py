"""Soft cells of marks, which stand in for sorted units.

Each spike is shared among its electrode's cells by how well its mark fits each. A cell's rate map
is then a smoothed slice of the joint rate of places and marks, at a cost that is linear in the
number of spikes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core import spans
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.spans import Spans
from snpf_dynamax.core.warnings import FitWarning, LostUnitWarning, UnitMismatchWarning, warn
from snpf_dynamax.decoder.unsorted.health import judge
from snpf_dynamax.decoder.unsorted.mixtures import Mixture
from snpf_dynamax.recordings.marks import widened
from snpf_dynamax.recordings.notes import listed
from snpf_dynamax.recordings.observed import Observed
from snpf_dynamax.recordings.spikes import Spikes

_FEWEST_SPIKES = 30  # of an electrode in training; fewer do not show where its marks lie
_CELLS_IN_ALL, _FEWEST_CELLS, _MOST_CELLS = 1200, 8, 64  # the first fit in about two minutes
_LEAST_SHARE = 0.02  # smaller ones are dropped, which keeps the counts sparse
_AT_ONCE = 2**17  # spikes of one electrode; their working arrays then take under 200 MB


class Shared(NamedTuple):
    """Spikes in terms of a decoder's units."""

    shares: sparse.csr_array
    """``(spikes, units)``."""
    observed: Observed


@dataclass(frozen=True)
class MarkCells:
    electrodes: NDArray
    mixtures: list[Mixture]

    @classmethod
    def fitted(cls, spikes: Spikes, seed: int, progress: bool) -> Self:
        assert spikes.marks is not None
        has_enough = np.bincount(spikes.columns, minlength=len(spikes.names)) >= _FEWEST_SPIKES
        if not has_enough.any():
            raise ValueError(
                f"no electrode has {_FEWEST_SPIKES} spikes in the training part; train on more, "
                "and check that spike_units names each spike's tetrode or shank"
            )
        if not has_enough.all():
            warn(
                f"electrodes {listed(spikes.names[~has_enough])} have under {_FEWEST_SPIKES} "
                "spikes in the training part, and are left out",
                FitWarning,
            )
        most = int(np.clip(_CELLS_IN_ALL // has_enough.sum(), _FEWEST_CELLS, _MOST_CELLS))
        columns = np.flatnonzero(has_enough).tolist()
        mixtures: list[Mixture] = []
        with progress_bar(len(columns), "Fitting marks", progress, "electrode") as bar:
            for column in columns:
                rows = _in_order(spikes, column)
                rng = np.random.default_rng([seed % 2**32, len(mixtures)])
                mixtures.append(Mixture.fitted(spikes.marks[rows], most, rng))
                bar.update()
        return cls(spikes.names[has_enough], mixtures)

    @cached_property
    def electrode_of(self) -> Int[np.ndarray, " cells"]:
        sizes = [len(mixture.weights) for mixture in self.mixtures]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def num_features(self) -> int:
        return len(self.mixtures[0].is_used)

    @property
    def names(self) -> NDArray:
        """Such as ``"tt3:0"``."""
        pairs = zip(self.electrodes, self.mixtures, strict=True)
        return np.array([f"{name}:{cell}" for name, x in pairs for cell in range(len(x.weights))])

    def share(self, spikes: Spikes, observed: Observed) -> Shared:
        """Electrodes are matched by name, and one that is absent or unusable is unobserved."""
        marks, column_of = self._checked_marks(spikes), self._columns(spikes.names)
        blocks, orders, schedules, troubled, unusable = [], [], [], [], []
        for name, mixture in zip(self.electrodes, self.mixtures, strict=True):
            rows = _in_order(spikes, column_of.get(name, -1))
            schedule = observed.of_unit(column_of[name]) if name in column_of else np.zeros((0, 2))
            parts = []
            for part in np.array_split(rows, 1 + len(rows) // _AT_ONCE):
                judged = judge(mixture, marks[part])
                parts.append(sparse.csr_array(rounded(judged.shares)))
                if judged.has_bad_channel.any():
                    troubled.append(name)
                if judged.is_unusable.any():
                    unusable.append(name)
                    schedule = spans.subtract(
                        schedule, _when(spikes.times[part], judged.is_unusable)
                    )
            blocks.append(sparse.vstack(parts))
            orders.append(rows)
            schedules.append(schedule)
        _warn_of_marks(troubled, unusable)
        entries = sparse.block_diag(blocks, format="coo")
        pairs = np.concatenate(orders)[entries.row], entries.col
        shares = sparse.csr_array((entries.data, pairs), (len(marks), len(self.electrode_of)))
        by_electrode = Observed.separately(schedules)
        return Shared(
            shares, Observed(by_electrode.schedules, by_electrode.schedule_of[self.electrode_of])
        )

    def _checked_marks(self, spikes: Spikes) -> NDArray:
        if spikes.marks is None:
            raise ValueError(
                "the decoder was fitted to unsorted spikes, and these have no marks; "
                "give them marks (--marks)"
            )
        needed = max(np.flatnonzero(x.is_used).max(initial=0) + 1 for x in self.mixtures)
        width, present = spikes.marks.shape[1], np.isin(self.electrodes, spikes.names).all()
        if width > self.num_features or (width < needed and present):
            raise ValueError(
                f"the marks have {width} features and the decoder was fitted to "
                f"{self.num_features}; give the same ones, with NaN for any that are unknown"
            )
        return (
            spikes.marks if width == self.num_features else widened(spikes.marks, self.num_features)
        )

    def _columns(self, names: NDArray) -> dict[str, int]:
        is_here = np.isin(self.electrodes, names)
        if not is_here.any():
            raise ValueError(
                f"the recording has none of the decoder's electrodes ({listed(self.electrodes)}); "
                "give them the names that they had in training"
            )
        if len(extra := np.setdiff1d(names, self.electrodes)):
            warn(
                f"electrodes {listed(extra)} were not fitted, and are ignored", UnitMismatchWarning
            )
        if not is_here.all():
            absent = listed(self.electrodes[~is_here])
            warn(
                f"the recording lacks electrodes {absent}, so they are missing", UnitMismatchWarning
            )
        return {name: column for column, name in enumerate(names)}


def _in_order(spikes: Spikes, column: int) -> Int[np.ndarray, " spikes"]:
    rows = np.flatnonzero(spikes.columns == column)
    return rows[np.argsort(spikes.times[rows], kind="stable")]


def rounded(shares: NDArray) -> NDArray:
    """Without the smallest."""
    kept = np.where(shares >= _LEAST_SHARE, shares, 0)
    totals = np.maximum(kept.sum(axis=1, keepdims=True), _LEAST_SHARE)
    return (kept / totals).astype(np.float32)


def _when(times: NDArray, flags: NDArray) -> Spans:
    return np.nextafter(times[spans.runs(flags) - [0, 1]], [-np.inf, np.inf])


def _warn_of_marks(troubled: list[str], unusable: list[str]) -> None:
    if troubled:
        warn(
            f"a channel of electrodes {listed(dict.fromkeys(troubled))} seems dead or clipped at "
            "times, so the other channels alone are used there",
            LostUnitWarning,
        )
    if unusable:
        warn(
            f"at times most marks of electrodes {listed(dict.fromkeys(unusable))} are unlike any "
            "in training, so they are taken as missing there; check their units, gain and drift",
            LostUnitWarning,
        )
