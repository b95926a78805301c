"""The counts or unsorted spikes that a stream is given, checked and in the decoder's units."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core.count_checks import (
    as_numeric,
    check_count_shape,
    check_count_values,
    check_marks,
)
from snpf_dynamax.core.exposure import ObservedCounts
from snpf_dynamax.core.marked_spikes import MarkedSpikes
from snpf_dynamax.decoder.kernel import MAX_COUNT, ByBin
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.unsorted.reader import MarkReader


def read_counts(
    given: object, average: ModelAverage, reader: MarkReader | None, bins: int | None = None
) -> tuple[ByBin, ByBin]:
    """The counts, and the seconds for which each was observed. A ``reader`` moves on."""
    cells = average.cells
    if cells is None or reader is None:
        if isinstance(given, MarkedSpikes):
            raise ValueError("this decoder was fitted without marks; give it counts")
        counts, shares = _checked(given, len(average.unit_names), "neuron", bins)
    else:
        if not isinstance(given, MarkedSpikes):
            raise ValueError("this decoder's spikes are unsorted; give MarkedSpikes(counts, marks)")
        spikes = given._of_one_bin() if np.ndim(given.counts) == 1 else given
        fired, shares = _checked(spikes.counts, len(cells.electrodes), "electrode", bins)
        totals = fired.sum(axis=1).astype(int)
        marks = check_marks(
            as_numeric("marks", spikes.marks), len(fired), totals, cells.num_features
        )
        if marks.ndim == 3:
            marks = marks[np.arange(marks.shape[1]) < totals[:, None]]
        counts = np.zeros((len(fired), len(cells.electrode_of)), np.float32)
        shares = shares[:, cells.electrode_of] + counts
        by_bin = np.split(np.array(marks, np.float32, order="C"), np.cumsum(totals))
        for row, own in enumerate(fired.astype(int)):
            electrodes = np.repeat(np.arange(len(own)), own).tolist()
            reader.count_bin(zip(electrodes, by_bin[row], strict=True), counts[row], shares[row])
    seconds = np.array(average.bin_width * shares, np.float32, order="C")
    return np.array(counts, np.float32, order="C"), seconds


def _checked(given: object, columns: int, kind: str, bins: int | None) -> tuple[NDArray, NDArray]:
    """The counts with 0 for a missing one, and the share of its bin in which each was observed."""
    is_sparse = isinstance(given, sparse.sparray | sparse.spmatrix)
    counts = given.toarray() if is_sparse else as_numeric("counts", given)  # type: ignore[attr-defined]
    counts = counts[None] if counts.shape == (columns,) else counts
    check_count_shape(counts.shape, columns, kind)
    if bins not in (None, len(counts)):
        raise ValueError(f"step takes one bin, and was given {len(counts)}; use update")
    check_count_values(counts, None)
    is_seen = ~np.isnan(counts)
    counts = np.where(is_seen, counts, 0)
    if counts.max() > MAX_COUNT:
        raise ValueError(f"a bin holds {counts.max():g} spikes; give counts, not time stamps")
    exposure = given.exposure if isinstance(given, ObservedCounts) else None
    return counts, is_seen if exposure is None else is_seen * exposure.shares()
