"""Counts that know in which bins each unit was observed."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans

Selection = slice | Int[np.ndarray, " chosen"]
_ROUNDING = 1e-3  # of a bin; an epoch's edge this close to a bin's is on it


@dataclass(frozen=True)
class Exposure:
    """The share of each bin in which each unit was observed, worked out when it is asked for.

    Stored whole, it would be as large as dense counts.
    """

    starts: Float[np.ndarray, " bins"]
    width: float
    schedules: tuple[Spans, ...]
    """The distinct sets of observed time."""
    schedule_of: Int[np.ndarray, " units"]

    def select(self, bins: Selection = slice(None), units: Selection = slice(None)) -> Self:
        return replace(self, starts=self.starts[bins], schedule_of=self.schedule_of[units])

    def of_spans(self, observed: Spans) -> Float[np.ndarray, " bins"]:
        """The share of each bin that lies in ``observed``."""
        after, before = (spans.elapsed(observed, self.starts + lag) for lag in (self.width, 0))
        shares = ((after - before) / self.width).astype(np.float32)
        shares[shares < _ROUNDING] = 0
        shares[shares > 1 - _ROUNDING] = 1
        return shares

    def of_any_unit(self) -> Float[np.ndarray, " bins"]:
        used = [self.schedules[number] for number in np.unique(self.schedule_of)]
        return self.of_spans(spans.union(*used))

    def shares(self) -> Float[np.ndarray, "bins 1"] | Float[np.ndarray, "bins units"]:
        """One column if all units were observed together."""
        used, column_of = np.unique(self.schedule_of, return_inverse=True)
        columns = np.stack([self.of_spans(self.schedules[number]) for number in used], axis=1)
        return columns if len(used) == 1 else columns[:, column_of]


class ObservedCounts(sparse.csr_array):
    """Sparse ``(bins, units)`` counts whose ``exposure`` the filters honour unasked.

    Slices keep it. Arithmetic and ``toarray`` do not.
    """

    exposure: Exposure | None = None

    def __getitem__(self, key: Selection | tuple[Selection, Selection]) -> sparse.csr_array:
        part = super().__getitem__(key)
        selections = key if isinstance(key, tuple) else (key,)
        is_block = len(selections) == 1 or any(isinstance(x, slice) for x in selections)
        if self.exposure is not None and is_block and getattr(part, "ndim", 0) == 2:
            part = type(self)(part)
            part.exposure = self.exposure.select(*selections)
        return part


class SharedCounts(ObservedCounts):
    """Counts that need not be whole, as each unsorted spike was shared among several units."""
