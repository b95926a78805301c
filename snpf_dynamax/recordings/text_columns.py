"""Columns of behaviour that hold text. They become numbers, which count the sorted labels."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.recordings.arrays import as_numbers

MAX_CATEGORIES = 64  # in a column; each needs states of its own
_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "<na>", "null")

Labels = tuple[str, ...]


def as_column(name: str, values: ArrayLike) -> tuple[NDArray, Labels | None]:
    """The column as numbers and, if it is text, the labels that 0, 1 and so on stand for."""
    try:
        return as_numbers(name, values), None
    except ValueError:
        cells = [_as_text(cell) for cell in np.asarray(values, object).ravel()]
    words = np.array(["" if cell.lower() in _UNKNOWN else cell for cell in cells])
    labels = np.unique(words[words != ""])
    texts = [label for label in labels.tolist() if not _is_number(label)]
    if not texts:
        return np.where(words == "", "nan", words).astype(float), None
    if len(labels) > MAX_CATEGORIES:
        raise ValueError(
            f"{name} must be numbers, or at most {MAX_CATEGORIES} labels; it has {len(labels):,} "
            f"values, among them {texts[0]!r}"
        )
    return np.where(words == "", np.nan, np.searchsorted(labels, words)), tuple(labels.tolist())


def _as_text(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace").strip()
    return "" if cell is None else str(cell).strip()


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def as_matrix(position: ArrayLike | Mapping, rows: int) -> tuple[NDArray, dict[int, Labels]]:
    """An array, a data frame or a dict of columns as numbers, and the labels of its text."""
    if isinstance(position, Mapping):
        columns = list(position.values())
        if len({np.shape(column) for column in columns}) != 1 or np.ndim(columns[0]) != 1:
            raise ValueError("the columns of position differ in shape; give one value a time stamp")
    else:
        try:
            return as_numbers("position", position), {}
        except ValueError:
            cells = np.asarray(position, object)
        if cells.ndim not in (1, 2) or any(np.ndim(cell) for cell in cells.flat[:1]):
            raise ValueError("position must be numbers or labels, in rows of one length") from None
        cells = cells.reshape(len(cells), -1)
        columns = list(cells if len(cells) != rows == cells.shape[1] else cells.T)
    parsed = [as_column("position", column) for column in columns]
    labels = {place: own for place, (_, own) in enumerate(parsed) if own is not None}
    return np.column_stack([numbers for numbers, _ in parsed]), labels
