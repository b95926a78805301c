"""A decoded path in other programs' forms."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

from numpy.typing import NDArray

from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.tables import write_csv

if TYPE_CHECKING:
    import pandas
    import xarray


class Series(NamedTuple):
    """One kind of value, such as ``"filtered_sd"``, for each bin and column of behaviour."""

    kind: str
    values: NDArray


class Exportable(Protocol):
    @property
    def time(self) -> NDArray: ...

    @property
    def period(self) -> float: ...

    def _series(self) -> list[Series]: ...

    def _along_the_track(self) -> list[Series]:
        """Series with one value for each bin."""

    def _columns(self) -> list[tuple[str, str]]:
        """Each column's name and unit."""


def to_pandas(result: Exportable, named: bool) -> "pandas.DataFrame":
    names = [name if named else place for place, (name, _) in enumerate(result._columns())]
    columns = {
        f"{kind}_{name}": column
        for kind, values in result._series()
        for name, column in zip(names, values.T, strict=False)
    }
    columns |= dict(result._along_the_track())
    pandas = require("pandas")
    return pandas.DataFrame(columns, index=pandas.Index(result.time, name="time"))


def to_csv(result: Exportable, path: PathLike) -> None:
    """Every heading starts with a word of ours and is quoted, so no name can act as a formula."""
    headings, columns = ["time (s)"], [result.time]
    for kind, values in result._series():
        for (name, unit), column in zip(result._columns(), values.T, strict=False):
            heading = f"{kind}_{name} ({unit})" if unit else f"{kind}_{name}"
            headings.append(" ".join(heading.split()))
            columns.append(column)
    for kind, values in result._along_the_track():
        headings.append(kind)
        columns.append(values)
    write_csv(path, dict(zip(headings, columns, strict=True)), quote_headings=True)


def to_xarray(result: Exportable) -> "xarray.Dataset":
    names, units = zip(*result._columns(), strict=True)
    shared_unit = {"units": units[0]} if len(set(units)) == 1 and units[0] else {}
    variables: dict[str, tuple] = {
        kind: (("time", "column"), values, shared_unit) for kind, values in result._series()
    }
    for kind, values in result._along_the_track():
        variables[kind] = "time", values, shared_unit
    coordinates = {
        "time": ("time", result.time, {"units": "s", "long_name": "end of the bin"}),
        "column": list(names),
        "unit": ("column", list(units)),
    }
    return require("xarray").Dataset(variables, coordinates, {"period": result.period})
