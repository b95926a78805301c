"""Which bins each fold of a cross-validation decodes, and which it is fitted on."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import NDArray
from scipy import ndimage

from snpf_dynamax.core import spans
from snpf_dynamax.core.spans import Spans, Times
from snpf_dynamax.core.warnings import InputWarning, warn

Mask = Bool[np.ndarray, " bins"]

MAX_FOLDS = 1000
_USUAL_GAP = 5.0  # seconds; bursts and the posture of a stop are forgotten by then
_GAP_SHARE = 0.1  # of a block, at most, unless the user says otherwise
_SHORTEST_RUN = 0.3  # seconds; tested bins any closer to fitted ones are hardly new


@runtime_checkable
class Splitter(Protocol):
    """As scikit-learn's are."""

    def split(self, X: NDArray, y: NDArray | None, groups: NDArray | None) -> Iterable: ...


class Fold(NamedTuple):
    fitted: Mask
    tested: Mask


class Timeline(NamedTuple):
    """Each bin's middle, whether it was observed and tracked, and any category of it."""

    middles: Times
    width: float
    is_observed: Mask
    is_tracked: Mask
    labels: NDArray | None


def partition(
    timeline: Timeline, folds: int | Splitter, trials: Spans | None, gap: float | None
) -> list[Fold]:
    """Bins are dealt out by their trials, if there are any. No bin is tested twice."""
    if gap is not None and not 0 <= gap < np.inf:
        raise ValueError(f"gap is {gap}; give 0 or more seconds")
    item_of = _items(timeline, trials)
    count = item_of.max() + 1
    if isinstance(folds, int | np.integer):
        if not 2 <= folds <= min(count, MAX_FOLDS):
            raise ValueError(f"folds is {folds}; give 2 to {min(count, MAX_FOLDS):,}")
        tests = _blocks(item_of, timeline.is_tracked, int(folds))
        splits = [(np.setdiff1d(np.arange(count), test), test) for test in tests]
        usual = min(_USUAL_GAP, _GAP_SHARE * timeline.width * count / int(folds))
        gap = usual if gap is None and trials is None else gap
    elif isinstance(folds, Splitter) and not isinstance(folds, str):
        splits = _split(folds, item_of, timeline)
    else:
        raise ValueError(f"folds is {folds!r}; give a whole number, or a scikit-learn splitter")
    reach = int(np.ceil((gap or 0) / timeline.width - 1e-6))
    result = []
    for train, test in splits:
        tested = np.isin(item_of, test)
        is_near = ndimage.maximum_filter1d(tested, 2 * reach + 1)
        result.append(Fold(np.isin(item_of, train) & ~is_near, tested))
    _check(result, timeline, trials is not None)
    return result


def _items(timeline: Timeline, trials: Spans | None) -> Int[np.ndarray, " bins"]:
    """Each observed bin's number, or that of its trial, and -1 for the rest."""
    item_of = np.arange(len(timeline.middles))
    if trials is not None:
        item_of = spans.row_containing(trials, timeline.middles, 0.0)
    is_used = timeline.is_observed & (item_of >= 0)
    if not is_used.any():
        raise ValueError("no trial holds an observed bin; give seconds, on the recording's clock")
    item_of[is_used] = np.unique(item_of[is_used], return_inverse=True)[1]
    return np.where(is_used, item_of, -1)


def _blocks(item_of: NDArray, is_tracked: Mask, count: int) -> list[NDArray]:
    """Consecutive items, with equal shares of the tracked ones."""
    tracked = np.unique(item_of[is_tracked & (item_of >= 0)])
    if len(tracked) < count:
        raise ValueError(f"only {len(tracked)} bins or trials are tracked; give fewer folds")
    starts = [block[0] for block in np.array_split(tracked, count)[1:]]
    return np.split(np.arange(item_of.max() + 1), starts)


def _split(
    splitter: Splitter, item_of: NDArray, timeline: Timeline
) -> list[tuple[NDArray, NDArray]]:
    """Its ``y`` is the first categorical column, and its groups are the trials or the epochs."""
    bins = np.flatnonzero(item_of >= 0)
    _, firsts, sizes = np.unique(item_of[bins], return_index=True, return_counts=True)
    middles = bins[firsts + sizes // 2]
    labels = None if timeline.labels is None else np.nan_to_num(timeline.labels[middles], nan=-1)
    epochs = np.cumsum(np.diff(bins, prepend=-2) > 1)[firsts]
    groups = epochs if len(firsts) == len(bins) else np.arange(len(firsts))
    takes_groups = "Group" in type(splitter).__name__  # the others warn of them
    return list(
        splitter.split(timeline.middles[middles, None], labels, groups if takes_groups else None)
    )


def _check(folds: list[Fold], timeline: Timeline, has_trials: bool) -> None:
    if np.sum([fold.tested for fold in folds], axis=0).max(initial=0) != 1:
        raise ValueError(
            "the splitter must test some bins, and none twice; use one such as KFold or GroupKFold"
        )
    if not all(fold.fitted.any() for fold in folds):
        raise ValueError("a fold has nothing to fit on; give a smaller gap, or longer blocks")
    runs = np.concatenate([np.diff(spans.runs(fold.tested)) for fold in folds])
    if not has_trials and np.median(runs) * timeline.width < _SHORTEST_RUN:
        warn(
            "the tested bins lie among the fitted ones, which they resemble, so the scores "
            "flatter the decoder; do not shuffle bins, or give trials",
            InputWarning,
        )
