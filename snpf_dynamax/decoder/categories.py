"""The categories of the behaviour's categorical columns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from snpf_dynamax.core.records import KeyTable, same_keys
from snpf_dynamax.recordings.text_columns import MAX_CATEGORIES
from snpf_dynamax.recordings.tracking import Tracking

ByCategory = Float[np.ndarray, "bins categories"]
Rows = Float[np.ndarray, "bins columns"]

_PRIOR_BINS = 0.5  # so that a category which training lacks is unlikely, and not impossible


@dataclass(frozen=True)
class Categories:
    """Every category of every categorical column, in order. A code counts them within a column.

    Attributes:
        columns: The column of each.
        values: Its number in the behaviour. For text that is its code.
        labels: Its text, or an empty string if it is a number.
        shares: Of the training bins.
    """

    columns: Int[np.ndarray, " categories"]
    values: Float[np.ndarray, " categories"]
    labels: NDArray
    shares: Float[np.ndarray, " categories"]

    @classmethod
    def from_tracking(cls, tracking: Tracking) -> Self | None:
        entries = []
        for column in np.flatnonzero(tracking.is_categorical):
            name, given = tracking.names[column], tracking.position[:, column]
            labels = tracking.categories[name]
            values = np.arange(len(labels)) if labels else np.unique(given[np.isfinite(given)])
            if len(values) > MAX_CATEGORIES:
                raise ValueError(
                    f"column {name} has {len(values):,} values, past the limit of {MAX_CATEGORIES} "
                    "categories; round it, or leave it out of categorical"
                )
            entries += [(column, x, labels[int(x)] if labels else "") for x in values]
        if not entries:
            return None
        columns, numbers, texts = map(np.array, zip(*entries, strict=True))
        return cls(columns, numbers.astype(float), texts, np.ones(len(columns)))

    def of(self, column: int) -> Bool[np.ndarray, " categories"]:
        return self.columns == column

    @property
    def distinct_columns(self) -> list[int]:
        return np.unique(self.columns).tolist()

    @property
    def names(self) -> NDArray:
        """Each one's text, or its number as text."""
        return np.array([x or f"{y:.12g}" for x, y in zip(self.labels, self.values, strict=True)])

    def of_columns(self, columns: list[int]) -> Self | None:
        kept = np.isin(self.columns, columns)
        if not kept.any():
            return None
        places = np.array([columns.index(column) for column in self.columns[kept]])
        return type(self)(places, self.values[kept], self.labels[kept], self.shares[kept])

    def counted_in(self, tracked: Rows) -> Self:
        counts = self.matches(tracked).sum(axis=0) + _PRIOR_BINS
        return replace(self, shares=self.normalized(counts[None])[0])

    def matches(self, tracked: Rows) -> Bool[np.ndarray, "bins categories"]:
        return tracked[:, self.columns] == self.values

    def indicators(self, coded: Rows) -> Bool[np.ndarray, "bins categories"]:
        codes = np.arange(len(self.columns)) - np.searchsorted(self.columns, self.columns)
        return np.round(coded[:, self.columns]) == codes

    def normalized(self, weights: ByCategory) -> ByCategory:
        return weights / (weights @ (self.columns[:, None] == self.columns))

    def encode(self, tracked: Rows) -> Rows:
        """With codes for the values, and NaN for one that is no category."""
        coded, matches = tracked.copy(), self.matches(tracked)
        for column in self.distinct_columns:
            own = matches[:, self.of(column)]
            coded[:, column] = np.where(own.any(axis=1), own.argmax(axis=1), np.nan)
        return coded

    def as_given(self, column: int, values: Float[np.ndarray, " bins"]) -> NDArray:
        """A column's values as its labels, if it was text. Any other value has an empty one."""
        labels = self.labels[self.of(column)]
        if not any(labels):
            return values
        return np.append(labels, "")[np.nan_to_num(values, nan=-1).astype(int)]

    def with_likeliest(self, rows: Rows, probs: ByCategory) -> Rows:
        """``rows``, with each categorical column at its likeliest value."""
        rows = rows.copy()
        for column in self.distinct_columns:
            own = self.of(column)
            rows[:, column] = self.values[own][probs[:, own].argmax(axis=1)]
        return rows


CATEGORIES_KEYS = KeyTable(Categories, same_keys("columns values labels shares"))
