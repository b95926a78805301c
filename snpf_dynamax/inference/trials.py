"""Checked counts, served in windows of bins."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core import poisson
from snpf_dynamax.core.exposure import Exposure
from snpf_dynamax.core.marks import Slots
from snpf_dynamax.core.observation import Bin
from snpf_dynamax.core.pytrees import is_concrete
from snpf_dynamax.core.types import Index
from snpf_dynamax.inference.marked_data import TrialMarks
from snpf_dynamax.models.bound import BoundModel

Matrix: TypeAlias = NDArray | Array | sparse.sparray | sparse.spmatrix


def is_sparse(array: object) -> bool:
    return type(array) is not np.ndarray and sparse.issparse(array)  # the first test is quicker


class Window(NamedTuple):
    """Consecutive bins, in the model's dtype. NaN counts are missing."""

    counts: Float[Array, "bins neurons"]
    exposure: Float[Array, "bins 1"] | Float[Array, "bins neurons"]
    """The share of each bin that was observed."""
    inputs: Float[Array, "bins input_dim"] | None
    marks: Float[Array, "bins slots features"] | None = None
    """With these, the columns of the counts and the exposure are electrodes."""

    def to_bins(self, system: BoundModel, first_index: Index | int = 0) -> Bin:
        """The bins, with the part of their log probability that no state or param changes."""
        seen = ~jnp.isnan(self.counts) & (self.exposure > 0)
        counts = jnp.where(seen, self.counts, 0)
        seconds = self.exposure * system.dt
        index = first_index + jnp.arange(len(counts), dtype=jnp.int32)
        if self.marks is None:
            log_constant = poisson.log_constants(counts, seconds, system.tempering)
            return Bin(counts, jnp.where(seen, seconds, 0), log_constant, self.inputs, index)
        tempering = system.marked._mean_by_electrode(system.tempering)
        log_constant = poisson.log_constants(counts, seconds, tempering)
        has_room = jnp.nansum(self.counts, axis=1) <= self.marks.shape[1]
        by_neuron = jnp.where(seen, seconds, 0)[:, system.marked.electrodes]
        return Bin(
            jnp.zeros_like(by_neuron),
            by_neuron,
            jnp.where(has_room, log_constant, jnp.nan),
            self.inputs,
            index,
            jax.vmap(Slots.from_counts)(self.counts, seen, self.marks),
        )


@dataclass(frozen=True)
class Trial:
    """One checked trial. Its arrays stay as the user gave them, perhaps sparse or in one byte."""

    counts: Matrix
    mask: Matrix | None
    exposure: Matrix | None
    inputs: Matrix | None
    dtype: np.dtype
    observed: Exposure | None = None
    """What a recording's counts say of their own gaps."""
    marks: TrialMarks | None = None

    def __len__(self) -> int:
        return self.counts.shape[0]

    @property
    def is_concrete(self) -> bool:
        marks = self.marks.values if self.marks else None
        return all(map(is_concrete, (self.counts, self.mask, self.exposure, self.inputs, marks)))

    def with_slots(self, least: int) -> Self:
        """With room for at least so many unsorted spikes in each bin."""
        if self.marks is None or self.marks.slots >= least:
            return self
        return replace(self, marks=replace(self.marks, slots=least))

    @property
    def slots(self) -> int:
        return self.marks.slots if self.marks else 0

    def window(self, start: int, size: int) -> Window:
        """``size`` bins from ``start``. Any past the end are missing."""
        concrete = self.is_concrete

        def rows(array: Matrix) -> Matrix:
            part = array[start : start + size]
            part = part.toarray() if is_sparse(part) else part  # type: ignore[union-attr]
            if not concrete:
                return jnp.pad(jnp.asarray(part, self.dtype), ((0, size - len(part)), (0, 0)))
            padded = np.zeros((size, part.shape[1]), self.dtype)
            padded[: len(part)] = part
            return padded

        counts = rows(self.counts)
        where = np.where if concrete else jnp.where
        if self.mask is not None and self.marks is None:
            counts = where(rows(self.mask) > 0, counts, np.nan)
        if self.exposure is None:
            exposure: Matrix = np.zeros((size, 1), self.dtype)
            exposure[: max(len(self) - start, 0)] = 1
        else:
            exposure = rows(self.exposure)
        if self.observed is not None:
            shares = np.zeros((size, 1), self.dtype)
            if start < len(self):
                observed = self.observed.select(slice(start, start + size)).shares()
                shares = np.pad(observed.astype(self.dtype), ((0, size - len(observed)), (0, 0)))
            # The user may have passed the same shares along, so they must not count twice.
            exposure = (np if concrete else jnp).minimum(
                exposure, np.where(shares < 1, shares, np.inf)
            )
        inputs = None if self.inputs is None else rows(self.inputs)
        if self.marks is None:
            return Window(counts, exposure, inputs)  # type: ignore[arg-type]
        if self.mask is not None:  # the counts stay, as they say whose each mark is
            exposure = where(rows(self.mask) > 0, exposure, 0)
        return Window(counts, exposure, inputs, self.marks.window(start, size, self.dtype))  # type: ignore[arg-type]

    def whole(self) -> Window:
        """All the bins."""
        return self.window(0, len(self))


def stack_trials(trials: list[Trial], count: int | None = None, size: int = 0) -> Window:
    """One window with a leading axis of ``count`` trials, padded with missing bins and trials."""
    size = max(size, *map(len, trials))
    slots = max(trial.slots for trial in trials)
    trials = [trial.with_slots(slots) for trial in trials]
    windows = [trial.window(0, size) for trial in trials]
    blank = trials[0].window(size, size)
    windows += [blank] * ((count or len(trials)) - len(trials))
    arrays = np if is_concrete(windows) else jnp
    return jax.tree.map(lambda *parts: arrays.stack(arrays.broadcast_arrays(*parts)), *windows)
