"""Unsorted spikes that a stream is given, as the counts of cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core.exposure import SharedCounts
from snpf_dynamax.core.marked_spikes import MarkedSpikes
from snpf_dynamax.core.marks import MarkShape
from snpf_dynamax.decoder.unsorted.cells import MarkCells, rounded
from snpf_dynamax.decoder.unsorted.health import without_strays
from snpf_dynamax.inference.data import Counts, Data


class _Sizes(NamedTuple):
    mark_shape: MarkShape
    input_dim: None = None
    dtype: type = np.float32


def shared_counts(
    cells: MarkCells, spikes: Counts
) -> tuple[SharedCounts, Float[np.ndarray, "bins cells"]]:
    """The counts and their exposure. A bin is too short to tell that a channel has died."""
    if isinstance(spikes, MarkedSpikes) and np.ndim(spikes.counts) == 1:
        spikes = spikes._of_one_bin()
    sizes = _Sizes(MarkShape(len(cells.electrodes), cells.num_features))
    window = Data(spikes).trial(sizes).whole()  # type: ignore[arg-type]
    fired = np.nan_to_num(window.counts).astype(int)
    marks = np.asarray(window.marks)
    marks = marks[np.arange(marks.shape[1]) < fired.sum(axis=1, keepdims=True)]
    bins, electrodes = (np.repeat(index, fired[fired > 0]) for index in np.nonzero(fired))
    counts = np.zeros((len(fired), len(cells.electrode_of)), np.float32)
    for electrode in np.unique(electrodes):
        mixture, own = cells.mixtures[electrode], electrodes == electrode
        shares = rounded(without_strays(mixture.fit_of(mixture.squashed(marks[own]))))
        columns = np.flatnonzero(cells.electrode_of == electrode)
        np.add.at(counts, (bins[own, None], columns), shares)
    exposure = np.asarray(window.exposure) * ~np.isnan(window.counts)
    return SharedCounts(counts), exposure[:, cells.electrode_of]
