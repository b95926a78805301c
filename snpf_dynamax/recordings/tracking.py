"""Tracked behaviour, as every reader hands it over."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from snpf_dynamax.core.spans import Times
from snpf_dynamax.recordings.arrays import as_numbers, as_times
from snpf_dynamax.recordings.glitches import placeholder_rows
from snpf_dynamax.recordings.notes import Notes, listed

MAX_COLUMNS = 32  # every joint of a hand; a decoder's cost grows with the cube of this number
_TURNS = {"rad": 2 * np.pi, "radian": 2 * np.pi, "deg": 360.0, "degree": 360.0, "°": 360.0}


def full_turn(unit: str) -> float:
    """A turn in this unit of angle, or 0 for any other unit."""
    return _TURNS.get(unit.strip().lower().removesuffix("s"), 0.0)


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"the behaviour has {columns:,} columns, past the limit of {MAX_COLUMNS}; give a row "
            "for each time stamp, and choose the columns to decode or reduce them first"
        )


@dataclass(frozen=True)
class Tracking:
    """Rows of behaviour in order of time. NaN is untracked."""

    time: Times
    position: Float[np.ndarray, "times columns"]
    names: tuple[str, ...]
    units: tuple[str, ...]
    """Of each column, or empty where none is stated."""
    period: float = 0.0
    constants: dict[int, float] = field(default_factory=dict)
    """The columns that were left out for never changing, by their places, with their values."""

    @classmethod
    def from_arrays(
        cls,
        time: ArrayLike,
        position: ArrayLike,
        names: Sequence[str] | None = None,
        units: str | Sequence[str] = "",
        period: float = 0.0,
    ) -> Self:
        """Checked and sorted. A data frame gives its own column names."""
        stamps, rows = as_times("time", time), as_numbers("position", position)
        if rows.ndim == 1:
            rows = rows[:, None]
        if rows.ndim == 2 and len(rows) != len(stamps) == rows.shape[1]:
            rows = rows.T  # a row for each coordinate, as MATLAB users keep it
        elif names is None and hasattr(position, "columns"):
            labels = list(position.columns)
            names = labels if all(isinstance(label, str) for label in labels) else None
        if rows.ndim != 2 or len(rows) != len(stamps) or rows.shape[1] == 0:
            raise ValueError(
                f"position has shape {rows.shape} and time has {len(stamps)} entries; "
                "give one row for each time stamp"
            )
        width = rows.shape[1]
        check_width(width)
        if len(stamps) == 0 or stamps.min() == stamps.max():
            raise ValueError("time has fewer than two distinct stamps; give the whole path")
        names = tuple(map(str, range(width) if names is None else names))
        units = (units,) * width if isinstance(units, str) else tuple(units)
        if not len(set(names)) == len(names) == len(units) == width:
            raise ValueError(f"position has {width} columns; give each its own name, and one unit")
        order = np.argsort(stamps, kind="stable")
        return cls(stamps[order], rows[order], names, units, period)

    def cleaned(self, notes: Notes) -> Self:
        """Without columns that say nothing, and with a tracker's placeholders as NaN."""
        tracking = self._without_constants(notes)._without_placeholders(notes)
        return tracking._without_constants(notes)  # placeholders may have been their only change

    def _without_constants(self, notes: Notes) -> Self:
        values = [column[np.isfinite(column)] for column in self.position.T]
        varies = np.array([len(column) > 0 and np.ptp(column) > 0 for column in values])
        if varies.all() or not varies.any():
            return self
        names, units = np.array(self.names), np.array(self.units)
        notes.warn(
            f"the behaviour's constant or empty columns are left out: {listed(names[~varies])}"
        )
        places = np.setdiff1d(range(len(names) + len(self.constants)), list(self.constants))
        dropped = {
            int(places[column]): float(values[column][0]) if len(values[column]) else np.nan
            for column in np.flatnonzero(~varies)
        }
        return replace(
            self,
            position=self.position[:, varies],
            names=tuple(names[varies].tolist()),
            units=tuple(units[varies].tolist()),
            constants=self.constants | dropped,
        )

    def _without_placeholders(self, notes: Notes) -> Self:
        position = self.position
        for value, rows in placeholder_rows(position):
            notes.warn(
                f"{rows.sum():,} frames ({rows.mean():.1%}) jump to exactly "
                f"({listed(f'{x:g}' for x in value)}) and back; they are taken as untracked"
            )
            position = np.where(rows[:, None], np.nan, position)
        return replace(self, position=position)
