"""Unsorted spikes in bins, as users hold them. Recordings make these, so this imports no JAX."""

from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core.printing import describe

if TYPE_CHECKING:
    from jaxtyping import Array

Matrix: TypeAlias = "NDArray | Array | sparse.sparray"


class MarkedSpikes(NamedTuple):
    """Unsorted spikes: how many each electrode had in each bin, and each one's features.

    Attributes:
        counts: ``(bins, electrodes)``, dense or sparse. NaN is missing.
        marks: ``(spikes, features)``, in order of bin and, within a bin, of electrode. Under a JAX
            transformation give ``(bins, slots, features)``, with each bin's spikes first and any
            padding after them. A feature that is NaN is unknown.

    Example:
        >>> import snpf_dynamax as sd
        >>> spikes = sd.MarkedSpikes([[1, 0], [0, 2]], marks=[[80.0], [95.0], [210.0]])
        >>> spikes.bins(1, 2)
        MarkedSpikes(counts=[[0, 2]], marks=[[95], [210]])
    """

    counts: Matrix
    marks: "NDArray | Array"

    def __repr__(self) -> str:
        return describe("MarkedSpikes", self._asdict())

    def bins(self, start: int | None, stop: int | None) -> Self:
        """Take consecutive bins, with their marks.

        Args:
            start: The first bin.
            stop: The bin after the last, as in a slice.

        Returns:
            The spikes of those bins.

        Example:
            >>> import snpf_dynamax as sd
            >>> sd.MarkedSpikes([[1], [2]], [[80.0], [95.0], [210.0]]).bins(0, 1).marks.tolist()
            [[80.0]]
        """
        counts, marks = (x if hasattr(x, "shape") else np.asarray(x) for x in self)
        if marks.ndim == 3:
            return type(self)(counts[start:stop], marks[start:stop])
        start, stop, _ = slice(start, stop).indices(counts.shape[0])
        first, count = (
            spikes_in_each_bin(part).sum() for part in (counts[:start], counts[start:stop])
        )
        return type(self)(counts[start:stop], marks[first : first + count])

    def _of_one_bin(self) -> Self:
        """From ``(electrodes,)`` counts, and that bin's marks with or without padding."""
        counts, marks = np.asarray(self.counts, float)[None], np.asarray(self.marks, float)
        is_padding = np.arange(len(marks)) >= np.nansum(counts)
        return type(self)(
            counts, marks[~is_padding] if np.isnan(marks[is_padding]).all() else marks
        )


def spikes_in_each_bin(counts: Matrix) -> Int[np.ndarray, " bins"]:
    """Of all the electrodes together. A missing count has no marks."""
    if not sparse.issparse(counts):
        return np.nansum(counts, axis=1, dtype=float).astype(np.int64)
    known = sparse.csr_array(counts, dtype=float, copy=True)
    known.data = np.nan_to_num(known.data)
    return known.sum(axis=1).astype(np.int64)
