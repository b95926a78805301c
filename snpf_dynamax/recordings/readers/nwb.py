"""NWB files, in HDF5 or in Zarr."""

from collections import Counter
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.recordings.notes import ChoiceError, Notes, listed
from snpf_dynamax.recordings.observed import Observed, with_ends
from snpf_dynamax.recordings.readers import nwb_marks, poses
from snpf_dynamax.recordings.readers.frames import frame_times, is_in_frames
from snpf_dynamax.recordings.readers.labels import choose_units, holds_labels, label_column
from snpf_dynamax.recordings.readers.request import Request
from snpf_dynamax.recordings.readers.stores import Node, matching, open_store, short_names
from snpf_dynamax.recordings.spikes import Spikes, UnitName
from snpf_dynamax.recordings.tracking import MAX_COLUMNS, Tracking, check_width, full_turn

# Series that can only be behaviour if the user names them.
_NOT_BEHAVIOUR = {
    *("ElectricalSeries", "SpikeEventSeries", "DecompositionSeries", "RoiResponseSeries"),
    *("IntervalSeries", "AnnotationSeries", "IndexSeries", "AbstractFeatureSeries"),
    *("OptogeneticSeries", "PatchClampSeries", "CurrentClampSeries", "VoltageClampSeries"),
    *("CurrentClampStimulusSeries", "VoltageClampStimulusSeries", "IZeroClampSeries"),
    *("ImageSeries", "OnePhotonSeries", "TwoPhotonSeries", "OpticalSeries", "ImageMaskSeries"),
}
_UNSTATED_UNITS = ("n/a", "n.a.", "na", "none", "unknown", "no unit")


def _ragged(columns: dict[str, Node], name: str) -> list[NDArray]:
    """A column that has several values in each row."""
    ends = columns[f"{name}_index"].values().astype(np.int64)
    return np.split(columns[name].values(), ends[:-1])


# Spikes


def read_spikes(path: Path, request: Request) -> Spikes:
    """The units, with when they were observed and the file's named intervals."""
    request.honour("spikes", "marks")
    own: dict[str, Spans] = {}
    with open_store(path) as root:
        groups = list(root.groups())
        if _takes_events(groups, request):
            spikes = Spikes.from_marked_trains(nwb_marks.read_events(path, groups, request))
        else:
            spikes, own = _read_units(path, groups, request)
        named = _named_epochs(groups, request.notes)
    invalid = named.pop("invalid_times", None)
    spikes = replace(spikes, named_epochs=named)
    stated = [epochs for epochs in own.values() if len(epochs)]
    if not stated and invalid is None:
        return spikes
    # A unit with no intervals of its own says nothing, rather than that it was never observed.
    unstated = spans.union(*stated) if stated else spikes.whole_span()
    schedules = [own[name] if len(own.get(name, ())) else unstated for name in spikes.names]
    observed = Observed.separately(schedules)
    if invalid is not None:
        observed = observed.within(spans.subtract(spans.EVERYTHING, invalid))
    return spikes.observed_in(observed, request.notes)


def _takes_events(groups: list[Node], request: Request) -> bool:
    """Whether to read threshold crossings, and not a table of units."""
    tables = _units_tables(groups)
    if not nwb_marks.event_groups(groups) or matching(tables, "/".join(request.spikes or ["?"])):
        return False
    return not tables if request.marks is None else request.marks


def _read_units(
    path: Path, groups: list[Node], request: Request
) -> tuple[Spikes, dict[str, Spans]]:
    """The spikes, and the intervals in which any unit or electrode says that it was observed."""
    request.honour("labels")
    columns = _units_table(path, groups, request).children()
    trains, names = _ragged(columns, "spike_times"), _unit_names(columns, request.notes)
    kept = choose_units(_labels(columns), request.labels, path, request.notes)
    rows = range(len(names)) if kept is None else np.flatnonzero(kept).tolist()
    if request.marks:
        chosen = {row: trains[row] for row in rows}
        pooled, name_of = nwb_marks.pooled_units(path, columns, chosen, request)
        spikes = Spikes.from_marked_trains(pooled)
    else:
        spikes = Spikes.from_trains({names[x]: _finite(trains[x], request.notes) for x in rows})
        name_of = {row: str(names[row]) for row in rows}
        if "waveforms" in columns or nwb_marks.event_groups(groups):
            request.notes.add("waveforms and their features are left out; see marks (--marks)")
    own: dict[str, Spans] = {}
    if "obs_intervals" in columns:
        intervals = _ragged(columns, "obs_intervals")
        for row, name in name_of.items():
            earlier = own.get(name, np.zeros((0, 2)))
            own[name] = spans.union(earlier, _closed("obs_intervals", intervals[row]))
    return spikes, own


def _closed(name: str, intervals: NDArray) -> Spans:
    return with_ends(spans.as_spans(name, intervals))


def _finite(train: Times, notes: Notes) -> Times:
    is_finite = np.isfinite(train)
    if is_finite.all():
        return train
    notes.warn(f"{(~is_finite).sum()} spikes of a unit have no time, and are left out")
    return train[is_finite]


def _units_tables(groups: list[Node]) -> list[Node]:
    return [group for group in groups if {"spike_times_index", "id"} <= set(group.children())]


def _units_table(path: Path, groups: list[Node], request: Request) -> Node:
    tables = _units_tables(groups)
    if not tables:
        raise ValueError(f"{path} has no units with spike times; add the sorted spikes")
    names = [str(table.path).strip("/") for table in tables]
    chosen = tables
    if request.spikes is not None or "units" in names:
        chosen = matching(tables, "/".join(request.spikes or ["units"]))
    if len(chosen) != 1:
        raise ChoiceError(
            f"choose the units of {path} with spikes (--spikes) from: {listed(names)}"
        )
    if others := [name for name, table in zip(names, tables, strict=True) if table not in chosen]:
        tell = request.notes.add if request.spikes else request.notes.warn
        tell(f"other tables of units are left out; see spikes (--spikes): {listed(others)}")
    return chosen[0]


def _unit_names(columns: dict[str, Node], notes: Notes) -> list[UnitName]:
    """The ids. Where they repeat, as each probe's do, later rows get a suffix."""
    ids = columns["id"].values().tolist()
    if len(set(ids)) == len(ids):
        return ids
    seen: Counter[int] = Counter()
    names: list[UnitName] = []
    for unit in ids:
        seen[unit] += 1
        names.append(f"{unit}#{seen[unit]}" if seen[unit] > 1 else str(unit))
    notes.add("unit ids repeat, so the second unit with id 1 is named 1#2, and so on")
    return names


def _labels(columns: dict[str, Node]) -> list[str] | None:
    for name in label_column(columns):
        is_plain = f"{name}_index" not in columns and len(columns[name].shape or ()) == 1
        if is_plain and holds_labels(name, words := columns[name].words()):
            return words
    return None


def _named_epochs(groups: list[Node], notes: Notes) -> dict[str, Spans]:
    """Each table of intervals by its name, and the epochs by their tags too."""
    named, tagged = {}, {}
    for table in groups:
        columns = table.children()
        if not {"start_time", "stop_time"} <= set(columns):
            continue
        rows = np.column_stack([columns["start_time"].values(), columns["stop_time"].values()])
        is_whole = np.isfinite(rows).all(axis=1) & (rows[:, 0] <= rows[:, 1])
        if not is_whole.all():
            notes.warn(
                f"{(~is_whole).sum()} rows of {table.path} are no intervals, and are left out"
            )
        named[table.path.name] = spans.union(rows[is_whole])
        if table.path.name == "epochs" and "tags_index" in columns:
            tags, ends = np.array(columns["tags"].words()), columns["tags_index"].values()
            row_of = np.searchsorted(ends, np.arange(len(tags)), "right")
            for tag in np.unique(tags).tolist():
                chosen = row_of[tags == tag]
                tagged[tag] = spans.union(rows[chosen[is_whole[chosen]]])
    return {name: epochs for name, epochs in (tagged | named).items() if len(epochs)}


# Behaviour


def read_behaviour(path: Path, request: Request) -> Tracking | None:
    """The named series side by side, in their stated units, or the only one there is."""
    request.honour("series")
    with open_store(path) as root:
        groups = list(root.groups())
        chosen = _chosen_series(path, [group for group in groups if _is_series(group)], request)
        if not chosen:
            return None
        widths = [int(np.prod((series.children()["data"].shape or ())[1:])) for series in chosen]
        check_width(sum(widths))
        times = [_time_stamps(series) for series in chosen]
        if not all(np.array_equal(time, times[0], equal_nan=True) for time in times):
            raise ValueError(
                f"the series {request.series} of {path} have different time stamps; choose one"
            )
        position = np.column_stack([_values(series, request) for series in chosen])
        names, units = [], []
        for series, name, width in zip(chosen, short_names(chosen), widths, strict=True):
            axes = "xyz" if width <= 3 else map(str, range(width))
            names += [name] if width == 1 else [f"{name}_{axis}" for axis in list(axes)[:width]]
            units += [_unit(series)] * width
        kinds = {group.path: group.text("neurodata_type") for group in groups}
    period = 0.0
    if len(names) == 1 and kinds.get(chosen[0].path.parent) == "CompassDirection":
        period = full_turn(units[0])
        if not period:
            request.notes.add(
                f"{names[0]} is a direction in no stated unit; see circular and degrees"
            )
    time = frame_times(times[0], path, request) if is_in_frames(request) else times[0]
    if len(time) != len(position):
        raise ValueError(
            f"{names[0]} in {path} has {len(position)} rows and {len(time)} time stamps"
        )
    if not (is_timed := np.isfinite(time)).all():
        request.notes.warn(f"{(~is_timed).sum()} frames have no time stamp, and are left out")
    return Tracking.from_arrays(time[is_timed], position[is_timed], names, units, period)


def _is_series(group: Node) -> bool:
    members = group.children()
    if "data" not in members or not {"timestamps", "starting_time"} & set(members):
        return False
    return members["data"].is_numeric and len(members["data"].shape or ()) in (1, 2)


def _may_be_behaviour(series: Node) -> bool:
    rows, *columns = series.children()["data"].shape or (0,)
    is_elsewhere = (
        series.path.parts[1] == "stimulus" or series.path.parent.name == "BehavioralEvents"
    )
    is_other = series.text("neurodata_type") in _NOT_BEHAVIOUR
    return rows > 1 and prod(columns) <= MAX_COLUMNS and not (is_elsewhere or is_other)


def _chosen_series(path: Path, every: list[Node], request: Request) -> list[Node]:
    likely = [series for series in every if _may_be_behaviour(series)]
    name_of = dict(zip(every, short_names(every), strict=True))
    options = ", ".join(sorted(name_of[series] for series in likely))
    if request.series is None and len(likely) > 1:
        raise ChoiceError(
            f"{path} has several behaviour series; choose with series (--series) from: {options}"
        )
    chosen = likely if request.series is None else []
    for name in request.series or ():
        matches = matching(every, name)
        if len(matches) > 1:
            paths = ", ".join(str(series.path).strip("/") for series in matches)
            raise ChoiceError(f"{path} has several series {name!r}; give one in full: {paths}")
        if not matches:
            raise ChoiceError(
                f"{path} has no series {name!r}; choose with series (--series) from: {options}"
            )
        chosen += matches
    if others := [name for series, name in name_of.items() if series not in chosen]:
        request.notes.add(f"series of {path.name} left out: {listed(others)}")
    return chosen


def _time_stamps(series: Node) -> Times:
    members = series.children()
    if "timestamps" in members:
        return members["timestamps"].values().astype(float)
    start, count = members["starting_time"], (members["data"].shape or (0,))[0]
    return start.values().item() + np.arange(count) / float(start.attributes["rate"])


def _values(series: Node, request: Request) -> NDArray:
    members = series.children()
    data, attributes = members["data"].values().astype(float), members["data"].attributes
    rows = data.reshape(len(data), -1) * attributes.get("conversion", 1) + attributes.get(
        "offset", 0
    )
    if "confidence" in members:  # as the ndx-pose extension keeps it
        return poses.confident(
            rows, members["confidence"].values(), poses.USUAL_CONFIDENCE, request
        )
    return rows


def _unit(series: Node) -> str:
    unit = series.children()["data"].text("unit")
    return "" if unit.lower() in _UNSTATED_UNITS else unit
