"""Soft cells of marks, which stand in for sorted units.

Each spike is shared among its electrode's cells by how well its mark fits each. A cell's rate map
is then a smoothed slice of the joint rate of places and marks, at a cost that is linear in the
number of spikes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.warnings import FitWarning, warn
from snpf_dynamax.decoder.unsorted.mixtures import Mixture
from snpf_dynamax.recordings.notes import listed
from snpf_dynamax.recordings.spikes import Spikes

_FEWEST_SPIKES = 30  # of an electrode in training; fewer do not show where its marks lie
_CELLS_IN_ALL, _FEWEST_CELLS, _MOST_CELLS = 1200, 8, 64  # the first fit in about two minutes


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
                rows = in_order(spikes, column)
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


def in_order(spikes: Spikes, column: int) -> Int[np.ndarray, " spikes"]:
    rows = np.flatnonzero(spikes.columns == column)
    return rows[np.argsort(spikes.times[rows], kind="stable")]
