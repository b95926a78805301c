"""Behaviour that comes round again: angles, belts and tracks that teleport."""

import numpy as np

from snpf_dynamax.recordings.glitches import Path

_OVERSHOOT = 1.01  # of a period; a stored 2π is often rounded up
_WRAP_JUMP = 0.8  # of the range, in one sample; only wrapping does that
_FEWEST_WRAPS = 3  # fewer may be glitches


def check_period(position: Path, period: float) -> None:
    """Refuse behaviour that cannot wrap at ``period``."""
    if not 0 < period < np.inf:
        raise ValueError(f"period is {period}; give the positive length of one turn or lap")
    if position.shape[1] != 1:
        raise ValueError(
            f"position has {position.shape[1]} columns, and behaviour that wraps has one; "
            "choose it with series (--series)"
        )
    values = position[np.isfinite(position)]
    if len(values) == 0 or min(np.abs(values).max(), np.ptp(values)) <= _OVERSHOOT * period:
        return
    raise ValueError(
        f"the behaviour runs from {values.min():g} to {values.max():g}, past a full turn of "
        f"{period:.4g}; {_advice(float(np.ptp(values)))}, or wrap it first"
    )


def _advice(extent: float) -> str:
    if 0.9 * 360 < extent <= _OVERSHOOT * 360:
        return "if it is in degrees, pass degrees=True (--degrees)"
    if 0.9 * 2 * np.pi < extent <= _OVERSHOOT * 2 * np.pi:
        return "if it is in radians, pass circular=True (--circular)"
    return (
        f"if it is a lap of about {extent:.3g}, pass its length as period (--period); "
        "an angle in degrees has a period of 360"
    )


def missed_wrapping(position: Path, period: float) -> str | None:
    """A warning if the behaviour seems to wrap, and not at ``period``."""
    values = position[np.isfinite(position).all(axis=1)]
    for column in values.T if len(values) > 1 else []:
        extent = float(np.ptp(column))
        wraps = np.abs(np.diff(column)) > _WRAP_JUMP * extent
        is_rare = wraps.mean() < 0.1  # otherwise it is noise, or a switch
        if (
            wraps.sum() >= _FEWEST_WRAPS
            and is_rare
            and not _WRAP_JUMP * period < extent <= _OVERSHOOT * period
        ):
            taken_as = f"wrapping at {period:.4g}" if period else "a line"
            return (
                f"the behaviour jumps from one end of its range to the other {wraps.sum()} times, "
                f"but is decoded as {taken_as}; {_advice(extent)}"
            )
    return None


def lowest_value(position: Path, period: float) -> float:
    """Where a turn starts, in the convention that the behaviour follows."""
    low, high = np.nanmin(position), np.nanmax(position)
    slack = (_OVERSHOOT - 1) * period
    if low >= -slack and high <= period + slack:
        return 0.0
    if low >= -period / 2 - slack and high <= period / 2 + slack:
        return -period / 2
    return float(low)
