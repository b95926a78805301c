"""Writing a table that a spreadsheet opens safely."""

import csv
from collections.abc import Iterator, Mapping
from functools import partial

from numpy.typing import NDArray

from snpf_dynamax.core.files import PathLike, atomic_path

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_FORMULA_SIGNS = "=+-@\t\r"


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does."""
    return f"'{text}" if text and text[0] in _FORMULA_SIGNS else text


def _cells(values: NDArray) -> list[object]:
    cells = [value if value == value else "" for value in values.tolist()]
    if values.dtype.kind in "UO":
        return [_as_text(cell) if isinstance(cell, str) else cell for cell in cells]
    return cells


def rows_of(columns: Mapping[str, NDArray]) -> Iterator[tuple[object, ...]]:
    return zip(*map(_cells, columns.values()), strict=True)


def write_csv(path: PathLike, columns: Mapping[str, NDArray], quote_headings: bool = False) -> None:
    """Atomically, with a blank for NaN, and with tabs in a ``.tsv``."""
    texts = [*columns, *(str(x) for v in columns.values() if v.dtype.kind in "UO" for x in v)]
    # Excel takes a file for UTF-8 only if it has the mark, which other programs may not expect.
    encoding = "ascii" if all(text.isascii() for text in texts) else "utf-8-sig"
    with atomic_path(path) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        writer = partial(
            csv.writer, file, delimiter="\t" if scratch.suffix.lower() == ".tsv" else ","
        )
        headings = writer(quoting=csv.QUOTE_ALL if quote_headings else csv.QUOTE_MINIMAL)
        headings.writerow(map(_as_text, columns))
        writer().writerows(rows_of(columns))
