"""Regressions on counts in windows that double in length: a Wiener filter, and boosted trees."""

from itertools import pairwise, product

import lightgbm
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal
from task import HISTORY, Estimates, Task

_RIDGES = (1e-3, 1e-2, 0.1, 0.3, 1, 3, 10)
_OUTPUT_SMOOTHING = (0, 0.05, 0.15, 0.4, 0.8)  # seconds
_MOST_TREES, _PATIENCE = 600, 30
_BOOSTING = {
    "objective": "l2",
    "learning_rate": 0.06,
    "feature_fraction": 0.2,
    "bagging_fraction": 0.7,
    "bagging_freq": 1,
    "max_bin": 63,
    "force_col_wise": True,
    "num_threads": 1,
    "verbose": -1,
    "seed": 0,
}


def _reaches(task: Task) -> list[int]:
    return [2**power for power in range(int(np.log2(max(HISTORY / task.dt, 1))) + 1)]


def _window(task: Task, first: int, last: int) -> NDArray:
    """The spikes from ``first`` bins after each bin's end to ``last`` bins after it."""
    totals = np.pad(task.counts.cumsum(axis=0, dtype=np.int32), ((1, 0), (0, 0)))
    ends = np.arange(1, len(totals))
    before, after = (totals.take(ends + shift, axis=0, mode="clip") for shift in (first, last))
    return (after - before).astype(np.float32)


class _Ridge:
    """Ridge regressions on any number of the leading features."""

    def __init__(self, task: Task, features: NDArray, part: slice) -> None:
        rows = task.tracked(part)
        self.features = (features - features[rows].mean(axis=0)) / (
            features[rows].std(axis=0) + 0.1
        )
        self.mean, seen = task.target[rows].mean(axis=0), self.features[rows].astype(float)
        self.gram = seen.T @ seen / len(rows)
        self.cross = seen.T @ (task.target[rows] - self.mean) / len(rows)

    def predict(self, columns: int, ridge: float, part: slice) -> NDArray:
        gram = self.gram[:columns, :columns] + ridge * np.eye(columns)
        weights = np.linalg.solve(gram, self.cross[:columns]).astype(np.float32)
        return self.features[part, :columns] @ weights + self.mean


def _wiener(task: Task, smoothed: bool) -> NDArray:
    windows = []
    for near, far in pairwise([0, *_reaches(task)]):
        windows.append(_window(task, -far, -near))
        if smoothed:
            windows.append(_window(task, near, far))
    features, per_reach = np.hstack(windows), task.counts.shape[1] * (1 + smoothed)
    errors = {}
    for power in (1.0, 0.5):
        fit = _Ridge(task, features**power, task.fitting)
        for columns, ridge in product(range(per_reach, features.shape[1] + 1, per_reach), _RIDGES):
            estimate = fit.predict(columns, ridge, task.validation)
            errors[power, columns, ridge] = task.validation_error(estimate)
    power, columns, ridge = min(errors, key=errors.get)
    return _Ridge(task, features**power, task.training).predict(columns, ridge, task.test)


def wiener(task: Task) -> Estimates:
    return Estimates(_wiener(task, False), _wiener(task, True))


def _low_pass(path: NDArray, bins: float, smoothed: bool) -> NDArray:
    if bins == 0:
        return path
    if smoothed:
        return ndimage.gaussian_filter1d(path, bins, axis=0)
    kept = np.exp(-1 / bins)
    return path[0] + signal.lfilter([1 - kept], [1, -kept], path - path[0], axis=0)


def _trees(task: Task, smoothed: bool) -> NDArray:
    windows = []
    for reach in _reaches(task):
        windows.append(_window(task, -reach, 0))
        if smoothed:
            windows += [_window(task, 0, reach), _window(task, -reach, reach)]
    features, axes = np.hstack(windows), range(task.target.shape[1])

    def dataset(part: slice, axis: int) -> lightgbm.Dataset:
        rows = task.tracked(part)[:: max(round(0.1 / task.dt), 1)]  # neighbours are near copies
        return lightgbm.Dataset(features[rows], task.target[rows, axis])

    errors = {}
    for leaves in (8, 32):
        forests = [
            lightgbm.train(
                _BOOSTING | {"num_leaves": leaves},
                dataset(task.fitting, axis),
                _MOST_TREES,
                valid_sets=[dataset(task.validation, axis)],
                callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
            )
            for axis in axes
        ]
        path = np.column_stack([forest.predict(features[task.validation]) for forest in forests])
        sizes = tuple(forest.best_iteration for forest in forests)
        for seconds in _OUTPUT_SMOOTHING:
            estimate = _low_pass(path, seconds / task.dt, smoothed)
            errors[leaves, sizes, seconds] = task.validation_error(estimate)
    leaves, sizes, seconds = min(errors, key=errors.get)
    options = _BOOSTING | {"num_leaves": leaves}
    forests = [lightgbm.train(options, dataset(task.training, axis), sizes[axis]) for axis in axes]
    path = np.column_stack([forest.predict(features[task.test]) for forest in forests])
    return _low_pass(path, seconds / task.dt, smoothed)


def trees(task: Task) -> Estimates:
    return Estimates(_trees(task, False), _trees(task, True))
