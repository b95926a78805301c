"""The behaviour in an NWB file: its series, and the columns of its trials."""

from collections.abc import Sequence
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.spans import Times
from snpf_dynamax.recordings.notes import ChoiceError, Notes, listed
from snpf_dynamax.recordings.readers import poses
from snpf_dynamax.recordings.readers.frames import frame_times, is_in_frames
from snpf_dynamax.recordings.readers.request import Request
from snpf_dynamax.recordings.readers.stores import Node, matching, open_store, short_names
from snpf_dynamax.recordings.tracking import MAX_COLUMNS, Tracking, check_width, full_turn
from snpf_dynamax.recordings.trial_labels import with_labels

# Series that can only be behaviour if the user names them.
_NOT_BEHAVIOUR = {
    *("ElectricalSeries", "SpikeEventSeries", "DecompositionSeries", "RoiResponseSeries"),
    *("IntervalSeries", "AnnotationSeries", "IndexSeries", "AbstractFeatureSeries"),
    *("OptogeneticSeries", "PatchClampSeries", "CurrentClampSeries", "VoltageClampSeries"),
    *("CurrentClampStimulusSeries", "VoltageClampStimulusSeries", "IZeroClampSeries"),
    *("ImageSeries", "OnePhotonSeries", "TwoPhotonSeries", "OpticalSeries", "ImageMaskSeries"),
}
_UNSTATED_UNITS = ("n/a", "n.a.", "na", "none", "unknown", "no unit")


def read_behaviour(path: Path, request: Request) -> Tracking | None:
    """The named series side by side, or the only one there is, and then any labels of trials."""
    request.honour("series")
    with open_store(path) as root:
        groups = list(root.groups())
        every = [group for group in groups if _is_series(group)]
        trials = next((x.children() for x in groups if x.path.name == "trials"), {})
        options = [name for name in trials if _is_label(name, trials)]
        wanted = [
            name.removeprefix("trials/")
            for name in request.series or ()
            if not matching(every, name)
        ]
        labelling = [name for name in wanted if name in options]
        if others := [name for name in options if name not in labelling]:
            request.notes.add(
                f"columns of the trials that series (--series) can add: {listed(others)}"
            )
        names = request.series and [
            x for x in request.series if x.removeprefix("trials/") not in labelling
        ]
        chosen = _chosen_series(path, every, names, request.notes)
        tracking = _side_by_side(path, chosen, groups, request) if chosen else None
        if not labelling:
            return tracking
        rows = np.column_stack([trials[name].values() for name in ("start_time", "stop_time")])
        is_whole = np.isfinite(rows).all(axis=1) & (rows[:, 0] < rows[:, 1])
        labels = {name: trials[name].values()[is_whole] for name in labelling}
    return with_labels(tracking, rows[is_whole], labels)


def _is_label(name: str, trials: dict[str, Node]) -> bool:
    is_plain = len(trials[name].shape or ()) == 1 and f"{name}_index" not in trials
    return (
        is_plain and name not in ("id", "start_time", "stop_time") and not name.endswith("_index")
    )


def _side_by_side(path: Path, chosen: list[Node], groups: list[Node], request: Request) -> Tracking:
    """In their stated units."""
    widths = [prod((series.children()["data"].shape or ())[1:]) for series in chosen]
    check_width(sum(widths))
    times = [_time_stamps(series) for series in chosen]
    if not all(np.array_equal(time, times[0], equal_nan=True) for time in times):
        raise ValueError(
            f"the series {request.series} of {path} have different time stamps; choose one"
        )
    position = np.column_stack([_values(series, request) for series in chosen])
    kinds = {group.path: group.text("neurodata_type") for group in groups}
    names, units, periods = [], [], []
    for series, name, width in zip(chosen, short_names(chosen), widths, strict=True):
        axes = "xyz" if width <= 3 else map(str, range(width))
        names += [name] if width == 1 else [f"{name}_{axis}" for axis in list(axes)[:width]]
        units += [_unit(series)] * width
        is_direction = width == 1 and kinds.get(series.path.parent) == "CompassDirection"
        periods += [full_turn(units[-1]) * is_direction] * width
        if is_direction and not periods[-1]:
            request.notes.add(f"{name} is a direction in no stated unit; see circular and degrees")
    time = frame_times(times[0], path, request) if is_in_frames(request) else times[0]
    if len(time) != len(position):
        raise ValueError(
            f"{names[0]} in {path} has {len(position)} rows and {len(time)} time stamps"
        )
    if not (is_timed := np.isfinite(time)).all():
        request.notes.warn(f"{(~is_timed).sum()} frames have no time stamp, and are left out")
    return Tracking.from_arrays(time[is_timed], position[is_timed], names, units, periods)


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


def _chosen_series(
    path: Path, every: list[Node], names: Sequence[str] | None, notes: Notes
) -> list[Node]:
    likely = [series for series in every if _may_be_behaviour(series)]
    name_of = dict(zip(every, short_names(every), strict=True))
    options = ", ".join(sorted(name_of[series] for series in likely))
    if names is None and len(likely) > 1:
        raise ChoiceError(
            f"{path} has several behaviour series; choose with series (--series) from: {options}"
        )
    chosen = likely if names is None else []
    for name in names or ():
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
        notes.add(f"series of {path.name} left out: {listed(others)}")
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
