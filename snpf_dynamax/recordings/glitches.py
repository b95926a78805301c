"""Finding what a tracker wrote when it had lost the animal."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.spans import Times, runs

Path = Float[np.ndarray, "times columns"]

_FAST_QUANTILE = 0.85  # of the steps: a fast one, even if a tenth of the frames are glitches
_JUMP_STEPS = 8  # an excursion starts with this many fast steps in one, as no animal does
_PLACEHOLDER_STEPS = 3  # less is enough when it is always to the very same value
_LONGEST_EXCURSION = 0.35  # seconds; a longer stay may be real
_USUAL_PLACEHOLDERS = (0, -1, -999, -9999, 999, 9999, 1023, 65535)
_FEWEST_VISITS = 5  # for any other value; fewer could be chance
_CANDIDATES = 3  # the most frequent values; a placeholder is among them, beside resting places


def _distances(changes: Path, circular: bool) -> Times:
    return np.linalg.norm(short_way(changes) if circular else changes, axis=1)


def _fast_step(steps: Times) -> float:
    return float(np.quantile(steps[steps > 0], _FAST_QUANTILE)) if steps.any() else np.inf


def placeholder_rows(
    position: Path,
) -> Iterator[tuple[Float[np.ndarray, " columns"], Bool[np.ndarray, " times"]]]:
    """Each value that the path reaches and leaves by jumping, and the rows that have it."""
    tracked = position[np.isfinite(position).all(axis=1)]
    values, counts = np.unique(tracked, axis=0, return_counts=True)
    is_usual = np.isin(values, _USUAL_PLACEHOLDERS).all(axis=1) & (np.ptp(values, axis=1) == 0)
    frequent = np.argsort(-counts)[:_CANDIDATES]
    steps = _distances(np.diff(tracked, axis=0), circular=False)
    for index in np.union1d(frequent[counts[frequent] > 1], np.flatnonzero(is_usual)):
        there = (tracked == values[index]).all(axis=1)
        elsewhere = ~(there[1:] | there[:-1])
        # The path's own start and end count as jumps: tracking often begins late.
        is_jump = np.r_[True, steps > _PLACEHOLDER_STEPS * _fast_step(steps[elsewhere]), True]
        visits = runs(there)
        by_jumps = is_jump[visits].all(axis=1)
        enough = is_usual[index] or by_jumps.sum() >= _FEWEST_VISITS
        if enough and by_jumps.mean() > 0.5 and not there.all():
            yield values[index], (position == values[index]).all(axis=1)


def on_the_path(time: Times, position: Path, circular: bool) -> Bool[np.ndarray, " times"]:
    """False for samples that leave the path with a jump, and soon jump back."""
    steps = _distances(np.diff(position, axis=0), circular)
    jumps = np.flatnonzero(steps > _JUMP_STEPS * _fast_step(steps))
    kept = np.ones(len(position), bool)
    for left in jumps:
        if not kept[left]:  # a jump within an excursion, or the one that ends it
            continue
        last = np.searchsorted(time, time[left + 1] + _LONGEST_EXCURSION, side="right")
        later = jumps[np.searchsorted(jumps, left + 1) : np.searchsorted(jumps, last)]
        from_the_start = _distances(position[later + 1] - position[left], circular)
        returns = later[from_the_start < np.minimum(steps[left], steps[later]) / 2]
        if len(returns):
            kept[left + 1 : returns[0] + 1] = False
    return kept
