"""A picture of units' maps before and after a decoder adapted."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from matplotlib.figure import Figure, SubFigure

from snpf_dynamax.decoder.adaptation.unit_changes import UnitChanges
from snpf_dynamax.plotting.canvas import literal, top_of

_USUAL_PANELS, _MOST_PANELS, _COLUMNS = 12, 64, 4
_ORDER = ("changed", "new", "lost", "stable")


def plot_unit_changes(changes: UnitChanges, units: Sequence[str] | None = None) -> Figure:
    """Each unit's map as it was trained and as it is now, with its status and its trust.

    Args:
        changes: The ``unit_changes`` of a result, a stream or a decoder that adapted.
        units: The names of up to 64 to draw. By default twelve, with changed and new ones first.

    Returns:
        The figure.

    Example:
        >>> import snpf_dynamax as sd
        >>> train, test = sd.scenarios.track_recording().split()
        >>> result = sd.Decoder(progress=False).fit(train).predict(test, adapt=True)
        >>> len(sd.plotting.plot_unit_changes(result.unit_changes, ["0", "1"]).axes)
        2
    """
    if changes is None:
        raise ValueError("nothing adapted, so there are no unit_changes; pass adapt=True")
    if changes.axes is None or changes.labels is None or changes.after is None:
        raise ValueError("this decoder has no rate maps in one or two dimensions; use to_pandas")
    names = changes.names.tolist()
    if unknown := {str(unit) for unit in ([] if units is None else units)} - set(names):
        raise ValueError(f"there are no units {sorted(unknown)}; see the names of the changes")
    if units is None or len(units) == 0:
        ranks = np.array([_ORDER.index(status) for status in changes.status])
        rows = np.lexsort((-np.array([top_of(rates) for rates in changes.after]), ranks))[
            :_USUAL_PANELS
        ]
    else:
        rows = np.array([names.index(str(unit)) for unit in units][:_MOST_PANELS])
    columns = min(len(rows), _COLUMNS)
    lines = ceil(len(rows) / columns)
    figure = Figure(figsize=(max(2.7 * columns, 4), 1.8 * lines + 0.5), layout="constrained")
    panels = figure.subfigures(lines, columns, squeeze=False).ravel()
    for row, panel in zip(rows, panels, strict=False):
        _draw(panel, changes, row, has_legend=row == rows[0])
    axes = " across, ".join(map(literal, changes.labels))
    if len(changes.labels) == 2:
        axes += " up; each pair shares a scale, from dark at 0 Hz"
    figure.supxlabel(axes, fontsize="medium")
    return figure


def _draw(panel: SubFigure, changes: UnitChanges, row: int, has_legend: bool) -> None:
    assert changes.axes is not None and changes.before is not None and changes.after is not None
    maps = {"trained": changes.before[row], "adapted": changes.after[row]}
    title = f"{literal(changes.names[row])}: {changes.status[row]}, trust {changes.trust[row]:.2f}"
    panel.suptitle(title, fontsize="small")
    top = top_of([*maps.values()])
    if len(changes.axes) == 1:
        axes = panel.add_subplot()
        for (label, rates), colour in zip(maps.items(), ("0.6", "C0"), strict=True):
            axes.plot(changes.axes[0], rates, color=colour, label=label)
        axes.set(ylim=(0, 1.05 * top), ylabel="Hz")
        if has_legend:
            axes.legend(fontsize="x-small")
        return
    for place, (label, rates) in enumerate(maps.items(), 1):
        axes = panel.add_subplot(1, 2, place, aspect="equal", xticks=[], yticks=[])
        is_known = np.isfinite(rates).any()
        axes.pcolormesh(*changes.axes, rates, vmin=0, vmax=top)
        peak = f"{np.nanmax(rates):.3g} Hz" if is_known else "none"
        axes.set_xlabel(f"{label}: {peak}", fontsize="x-small")
