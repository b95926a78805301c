"""Checked marks, served in a fixed number of slots for each bin."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core.count_checks import check_marks
from snpf_dynamax.core.marked_spikes import spikes_in_each_bin
from snpf_dynamax.core.pytrees import is_concrete

MAX_SLOTS = 1024  # spikes in one bin; every bin takes as long as the fullest
_FEWEST_SLOTS = 4  # fewer would save little, and compile again more often


def slots_for(most_spikes: int) -> int:
    """A power of two, so that most recordings share a compilation."""
    if most_spikes > MAX_SLOTS:
        raise ValueError(
            f"one bin has {most_spikes:,} unsorted spikes, past the limit of {MAX_SLOTS:,}; "
            "shorten the bins, or remove the artefact"
        )
    return max(1 << (int(most_spikes) - 1).bit_length(), _FEWEST_SLOTS)


@dataclass(frozen=True)
class TrialMarks:
    values: Float[np.ndarray, "spikes features"] | Float[Array, "bins given_slots features"]
    firsts: Int[np.ndarray, " bins+1"] | None
    """The row of each bin's first spike, unless the values are already by bin."""
    slots: int

    @classmethod
    def checked(cls, marks: NDArray, counts: NDArray | sparse.csr_array, features: int) -> Self:
        totals = spikes_in_each_bin(counts) if is_concrete(counts) else None
        marks = check_marks(marks, counts.shape[0], totals, features)
        if marks.ndim == 3:
            return cls(marks, None, marks.shape[1] if totals is None else slots_for(totals.max()))
        if totals is None or not is_concrete(marks):
            raise ValueError("under a JAX transformation, give marks as (bins, slots, features)")
        return cls(marks, np.r_[0, totals.cumsum()], slots_for(totals.max()))

    def window(self, start: int, size: int, dtype: np.dtype) -> Float[Array, "size slots features"]:
        """``size`` bins from ``start``, padded with zeros."""
        if self.firsts is None:
            part = self.values[start : start + size, : self.slots]
            padding = (0, size - len(part)), (0, self.slots - part.shape[1]), (0, 0)
            return (np if is_concrete(part) else jnp).pad(part.astype(dtype), padding)
        window = np.zeros((size, self.slots, self.values.shape[1]), dtype)
        firsts = self.firsts[start : start + size + 1]
        if len(firsts) > 1:
            bins = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
            rows = np.arange(firsts[0], firsts[-1])
            window[bins, rows - firsts[bins]] = self.values[rows]
        return window  # type: ignore[return-value]
