"""A decoded path in other programs' forms."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.error_bars import variances_of
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.tables import write_csv

if TYPE_CHECKING:
    import pandas
    import xarray

    from snpf_dynamax.decoder.result import Decoded


class _Column(NamedTuple):
    """Of a table: one ``kind`` of value, such as ``"filtered_sd"``, for a column of behaviour."""

    kind: str
    values: NDArray
    place: int | None = None
    unit: str = ""
    category: str = ""

    def heading(self, names: list[str]) -> str:
        name = "" if self.place is None else names[self.place]
        return "_".join(filter(None, [self.kind, name, self.category]))


def _kinds(result: "Decoded") -> list[str]:
    return ["filtered"] if result.smoothed_means is None else ["filtered", "smoothed"]


def _positions(result: "Decoded") -> dict[str, NDArray]:
    """Arrays with a column for each of the behaviour's."""
    arrays = {} if result.tracked is None else {"tracked": result.tracked}
    for kind in _kinds(result):
        arrays[kind], covariances = result.estimate(smoothed=kind == "smoothed")
        arrays[f"{kind}_sd"] = np.sqrt(variances_of(covariances))
        if result.nodes is not None:
            arrays[f"{kind}_mode"] = result.mode(kind == "smoothed")
    return arrays


def _velocities(result: "Decoded") -> dict[str, NDArray]:
    dim = len(result.training_mean)
    states = {"filtered": result.filtered_means, "smoothed": result.smoothed_means}
    return {
        f"{kind}_velocity": means[:, dim : 2 * dim]
        for kind, means in states.items()
        if means is not None and means.shape[1] >= 2 * dim
    }


def _probabilities(result: "Decoded") -> dict[str, NDArray]:
    arrays = {"filtered": result.filtered_probs, "smoothed": result.smoothed_probs}
    return {f"{kind}_probability": probs for kind, probs in arrays.items() if probs is not None}


def _along_the_track(result: "Decoded") -> dict[str, NDArray]:
    if (track := result.track) is None:
        return {}
    arrays = {}
    if result.tracked is not None:
        arrays["tracked_linearized"] = track.linearize(result.tracked[:, : track.dim])
    for kind in _kinds(result):
        arrays[f"{kind}_linearized"] = result.linearized(kind == "smoothed")
        if result._is_tracked:
            arrays[f"{kind}_track_error"] = result.track_errors(kind == "smoothed")
    return arrays


def _about_bins(result: "Decoded") -> dict[str, NDArray]:
    """Give each bin's fold if there are folds, and whether it was recorded if any bin was not."""
    arrays = {} if result.fold is None else {"fold": result.fold}
    if not result.is_recorded.all():
        arrays["recorded"] = result.is_recorded.astype(np.int32)
    return arrays


def _table(result: "Decoded") -> Iterator[_Column]:
    units, categories = [unit for _, unit in result._columns()], result.categories
    is_categorical = result._space.is_categorical
    for kind, values in _positions(result).items():
        for place, column in enumerate(values.T):
            if categories is None or not is_categorical[place]:
                yield _Column(kind, column, place, units[place])
            elif not kind.endswith(("_sd", "_mode")):
                yield _Column(kind, categories.as_given(place, column), place)
    for kind, values in _along_the_track(result).items():
        yield _Column(kind, values)
    for kind, values in _velocities(result).items():
        for place in np.flatnonzero(~is_categorical).tolist():
            yield _Column(kind, values[:, place], place, units[place] and f"{units[place]}/s")
    for kind, values in _probabilities(result).items():
        assert categories is not None
        for place, name, column in zip(categories.columns, categories.names, values.T, strict=True):
            yield _Column(kind, column, int(place), category=str(name))
    for kind, values in _about_bins(result).items():
        yield _Column(kind, values)


def to_pandas(result: "Decoded", named: bool) -> "pandas.DataFrame":
    names = [name if named else str(place) for place, (name, _) in enumerate(result._columns())]
    columns = {column.heading(names): column.values for column in _table(result)}
    pandas = require("pandas")
    return pandas.DataFrame(columns, index=pandas.Index(result.time, name="time"))


def csv_columns(result: "Decoded") -> dict[str, NDArray]:
    """Every heading starts with a word of ours, so no name can act as a formula."""
    names, columns = [name for name, _ in result._columns()], {"time (s)": result.time}
    for column in _table(result):
        heading = column.heading(names) + (column.unit and f" ({column.unit})")
        columns[" ".join(heading.split())] = column.values
    return columns


def to_csv(result: "Decoded", path: PathLike) -> None:
    write_csv(path, csv_columns(result), quote_headings=True)


def to_xarray(result: "Decoded") -> "xarray.Dataset":
    names, units = zip(*result._columns(), strict=True)
    unit = units[0] if len(set(units)) == 1 else ""
    coordinates: dict[str, object] = {
        "time": ("time", result.time, {"units": "s", "long_name": "end of the bin"}),
        "column": list(names),
        "unit": ("column", list(units)),
    }
    if (categories := result.categories) is not None:
        pairs = zip(categories.columns, categories.names, strict=True)
        coordinates["category"] = [f"{names[column]}={name}" for column, name in pairs]
    groups = (
        (_positions(result), ("time", "column"), unit),
        (_along_the_track(result), ("time",), units[0]),
        (_velocities(result), ("time", "column"), unit and f"{unit}/s"),
        (_probabilities(result), ("time", "category"), ""),
        (_about_bins(result), ("time",), ""),
    )
    variables = {
        kind: (dims, values, {"units": own} if own else {})
        for arrays, dims, own in groups
        for kind, values in arrays.items()
    }
    return require("xarray").Dataset(variables, coordinates, {"period": result.period})
