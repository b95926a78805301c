"""CSV and TSV files as people save them. pandas parses; this finds the encoding and the header."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import existing_file
from snpf_dynamax.core.optional import require

MAX_TEXT_BYTES = 2**30
TIME_NAMES = (
    "time",
    "times",
    "spike_time",
    "spike_times",
    "timestamp",
    "timestamps",
    "t",
    "time_s",
)
UNIT_NAMES = (
    *("unit", "units", "unit_id", "spike_units", "spike_unit", "cluster", "cluster_id"),
    *("neuron", "neuron_id", "cell", "cell_id"),
)
_SECONDS_IN = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6}
_BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_DELIMITERS = "\t;,| "
_HEADER_LINES = 50


def _decode(path: Path) -> str:
    raw = existing_file(path, MAX_TEXT_BYTES).read_bytes()
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or b"\0" in raw:
            raise ValueError(f"{path} is cut off or is not text; save it as UTF-8 CSV") from error
        warnings.warn(f"{path} is not UTF-8, so names are read as Windows-1252", stacklevel=2)
        return raw.decode("cp1252", "replace")


def _split_heading(heading: str) -> tuple[str, str]:
    """``"Spike Time (ms)"`` as ``("spike_time", "ms")``."""
    name, _, unit = heading.strip().lstrip("#").lower().replace("[", "(").partition("(")
    return re.sub(r"[\s-]+", "_", name.strip()), unit.strip(" )]")


class TextTable:
    """A delimited file's columns as text, under the first row that names one of ``anchors``."""

    def __init__(self, path: Path, anchors: Collection[str]) -> None:
        self.path, pandas = path, require("pandas")
        lines = re.split(r"\r\n|\r|\n", _decode(path).rstrip("\x1a"))
        first, delimiter, headings = self._find_header(lines, anchors)
        padding = f' \t"{delimiter}'
        rows = [
            (number, line)
            for number, line in enumerate(lines[first + 1 :], first + 2)
            if line.strip(padding) and not line.startswith("# ") and line != lines[first]
        ]
        if not rows:
            raise ValueError(f"{path} has no rows under its header; export it again")
        self._line_numbers = [number for number, _ in rows]
        names = [_split_heading(heading) for heading in headings]
        named = [(index, name) for index, (name, _) in enumerate(names) if name]
        if len({name for _, name in named}) < len(named):
            raise ValueError(f"{path} repeats a column name in {headings}; rename one")
        options: Any = {"delimiter": delimiter, "skipinitialspace": delimiter != "\t"}
        if len(next(csv.reader([rows[-1][1]], **options))) <= named[-1][0]:
            raise ValueError(f"{path} is cut off in line {rows[-1][0]}; export it again")
        text = io.StringIO("\n".join(line for _, line in rows))
        try:
            cells = pandas.read_csv(text, header=None, dtype=str, keep_default_na=False, **options)
        except pandas.errors.ParserError as error:
            raise ValueError(f"{path} has rows of unequal length ({str(error).strip()})") from error
        cells = cells.fillna("")
        if cells.shape[1] <= named[-1][0] or (cells.iloc[:, len(headings) :] != "").any(axis=None):
            raise ValueError(
                f"{path} has {cells.shape[1]} values in a row and {len(headings)} headings; "
                "with decimal commas, separate the columns with semicolons"
            )
        self.columns = {name: cells[index].str.strip() for index, name in named}
        self._units = dict(names)

    def _find_header(
        self, lines: list[str], anchors: Collection[str]
    ) -> tuple[int, str, list[str]]:
        for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1]):  # a title has spaces too
            for number, line in enumerate(lines[:_HEADER_LINES]):
                for delimiter in delimiters:
                    headings = next(csv.reader([line[:10_000]], delimiter=delimiter), [])
                    names = [_split_heading(heading)[0] for heading in headings]
                    if sum(map(bool, names)) > 1 and set(names) & set(anchors):
                        return number, delimiter, headings
        raise ValueError(
            f"{self.path} has no header row; add one that names a column {next(iter(anchors))!r}"
        )

    def find(self, names: Sequence[str]) -> str:
        """The first of ``names`` that is a column."""
        for name in names:
            if _split_heading(name)[0] in self.columns:
                return _split_heading(name)[0]
        raise ValueError(
            f"{self.path} has no column {names[0]!r}; its columns are {list(self.columns)}"
        )

    def _refuse(self, name: str, bad: Any, wanted: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            raise ValueError(
                f"{self.path}, line {self._line_numbers[row]}: {name} is "
                f"{self.columns[name].iloc[row]!r}; give {wanted}"
            )

    def numbers(self, name: str) -> NDArray:
        """A column as floats, with decimal points or decimal commas. Blanks are NaN."""
        cells = self.columns[name].str.replace("\N{MINUS SIGN}", "-")
        if cells.str.contains(".", regex=False).any():
            self._refuse(name, cells.str.contains(","), "one kind of decimal mark, and no grouping")
        cells = cells.str.replace(",", ".")
        blank = cells.str.lower().isin(_BLANKS)
        unreadable = require("pandas").to_numeric(cells, errors="coerce").isna()
        self._refuse(name, unreadable & ~blank, "a plain number")
        return cells.mask(blank, "nan").to_numpy(dtype=object).astype(float)

    def seconds(self) -> NDArray:
        """The time column."""
        name = self.find(TIME_NAMES)
        if self._units[name] not in _SECONDS_IN:
            raise ValueError(f"{self.path} has {name} in {self._units[name]!r}; give it in s or ms")
        times = self.numbers(name)
        self._refuse(name, ~np.isfinite(times), "a time in seconds")
        return times * _SECONDS_IN[self._units[name]]

    def labels(self, name: str) -> NDArray:
        """A column of names; as integers if they all are, so that they sort as numbers."""
        cells = self.columns[name]
        self._refuse(name, cells == "", "a name")
        if cells.str.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]0+)?").all():
            return self.numbers(name).astype(np.int64)
        return cells.to_numpy(dtype=object).astype(str)


def read_spikes(path: Path) -> tuple[NDArray, NDArray]:
    """Times and units, from one row for each spike."""
    table = TextTable(path, TIME_NAMES)
    return table.seconds(), table.labels(table.find(UNIT_NAMES))


def read_behaviour(path: Path, series: Sequence[str] | None) -> tuple[NDArray, NDArray]:
    """Times, and the named columns: by default x, y and z if there is an x, or else all."""
    table = TextTable(path, TIME_NAMES)
    if series is None:
        series = [name for name in table.columns if name != table.find(TIME_NAMES)]
        series = [name for name in "xyz" if name in series] if "x" in series else series
        if len(series) > 3:
            raise ValueError(f"{path} has several columns, {series}; choose with series (--series)")
    return table.seconds(), np.stack([table.numbers(table.find([n])) for n in series], axis=1)
