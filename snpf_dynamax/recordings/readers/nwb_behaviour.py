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
from snpf_dynamax.recordings.readers.nwb_attributes import (
    converted,
    reference_time,
    seconds_later,
    time_stamps,
)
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
_SAME_FRAME = 0.01  # of the interval between frames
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
        _check_links(path, [root, *groups], names, request.notes)
        chosen = _chosen_series(path, every, names, request.notes)
        tracking = _side_by_side(path, chosen, root, request) if chosen else None
        if not labelling:
            return tracking
        rows = np.column_stack([trials[name].values() for name in ("start_time", "stop_time")])
        is_whole = np.isfinite(rows).all(axis=1) & (rows[:, 0] < rows[:, 1])
        labels = {name: trials[name].values()[is_whole] for name in labelling}
    return with_labels(tracking, rows[is_whole], labels)


def _check_links(path: Path, groups: list[Node], names: Sequence[str] | None, notes: Notes) -> None:
    """What a link hides may be the behaviour, so nothing else is taken for it unasked."""
    links = {group: group.unfollowed_links() for group in groups}
    raw = [x for x in links if x.text("neurodata_type") in _NOT_BEHAVIOUR]
    hidden = [
        f"{x.path / name} in {file}"
        for x in links
        if x not in raw
        for name, file in links[x].items()
    ]
    if not hidden:
        return
    text = (
        f"{path.name} links to {listed(hidden)}, which is absent or outside its folder. Put that "
        "file beside it, or give it as the behaviour (--behaviour)"
    )
    others = [x for x in groups if _is_series(x) and _may_be_behaviour(x)]
    if names is None and others:
        raise ChoiceError(
            f"{text}, or choose with series (--series) from: {listed(short_names(others))}"
        )
    (notes.add if names else notes.warn)(text)


def _is_label(name: str, trials: dict[str, Node]) -> bool:
    is_plain = len(trials[name].shape or ()) == 1 and f"{name}_index" not in trials
    return (
        is_plain and name not in ("id", "start_time", "stop_time") and not name.endswith("_index")
    )


def _side_by_side(path: Path, chosen: list[Node], root: Node, request: Request) -> Tracking:
    """In their stated units."""
    groups = list(root.groups())
    widths = [prod((series.children()["data"].shape or ())[1:]) for series in chosen]
    check_width(sum(widths))
    times = [_clock(series, root) for series in chosen]
    if not all(_are_one_clock(times[0], time) for time in times):
        raise ValueError(
            f"the series {request.series} of {path} have different time stamps; choose one"
        )
    position = np.column_stack(
        [_values(series, _software(series, groups), request) for series in chosen]
    )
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


def _clock(series: Node, root: Node) -> Times:
    """On the clock of the file that was opened, though the series may lie in another."""
    own = series.linked_root()
    later = 0.0 if own is None else seconds_later(reference_time(own), reference_time(root))
    return time_stamps(series) + later


def _are_one_clock(first: Times, second: Times) -> bool:
    """Stamps that were stored differ by rounding from those that a rate gives."""
    if first.shape != second.shape or len(first) < 2:
        return first.shape == second.shape
    slack = _SAME_FRAME * np.nanmedian(np.abs(np.diff(first)))
    return np.allclose(first, second, rtol=0, atol=slack, equal_nan=True)


def _values(series: Node, software: str, request: Request) -> NDArray:
    members = series.children()
    data = members["data"].values().astype(float)
    rows = converted(members["data"], data.reshape(len(data), -1))
    if "confidence" not in members:  # as the ndx-pose extension keeps it
        return rows
    is_sleap = "sleap" in software.lower()
    usual = poses.SLEAP_CONFIDENCE if is_sleap else poses.USUAL_CONFIDENCE
    return poses.confident(rows, members["confidence"].values(), usual, request)


def _software(series: Node, groups: list[Node]) -> str:
    """That of the pose estimation which holds it."""
    members = next((x.children() for x in groups if x.path == series.path.parent), {})
    return " ".join(members["source_software"].words()) if "source_software" in members else ""


def _unit(series: Node) -> str:
    unit = series.children()["data"].text("unit")
    return "" if unit.lower() in _UNSTATED_UNITS else unit
