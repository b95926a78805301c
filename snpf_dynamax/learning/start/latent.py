"""Log-linear rates and linear dynamics, from the covariance of the counts alone.

This is subspace identification: the state is whatever of the recent counts best predicts the coming
ones. Principal components would spend coordinates on shared noise that predicts nothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.learning.start import tuning
from snpf_dynamax.learning.start.motion import Step
from snpf_dynamax.learning.start.tables import LeafValues
from snpf_dynamax.models.naturals import Extent

Rows = Float[np.ndarray, "windows columns"]

_WINDOW = 0.1  # seconds; shorter bins are pooled, as they hold too few spikes
_PAST, _FUTURE = 6, 3  # windows; with a future of one, quick shared noise passes for state
_COMPONENTS_PER_COORDINATE = 3  # that summarise each window of the past
_STEEPEST = 1.2  # nats for each deviation; a sparse place cell's spikes suggest several
_RIDGE = 0.1  # of one neuron's variance


def _pooled(spikes: TuningStats, size: int) -> TuningStats:
    starts = np.arange(0, len(spikes.counts), size)
    counts = np.add.reduceat(spikes.counts, starts, dtype=float)
    return TuningStats(counts, np.add.reduceat(spikes.seconds, starts, dtype=float))


def _leading_axes(rows: Rows, count: int) -> Float[np.ndarray, "columns count"]:
    """Of the most variance, each signed so that no library's habit shows."""
    axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count]
    return axes * np.where(axes.sum(axis=0) < 0, -1, 1)


def _stacked(rows: Rows, length: int) -> Rows:
    return sliding_window_view(rows, length, axis=0).reshape(len(rows) - length + 1, -1)


def _predicted_states(trials: list[TuningStats], past: int, future: int, dim: int) -> list[Rows]:
    """For each trial's windows from ``past`` on, with unit covariance."""
    rates = TuningStats.concatenate(trials).mean_rates
    surpluses = [trial.counts - trial.seconds * rates for trial in trials]
    deviations = np.concatenate(surpluses).std(axis=0) + 1e-9
    axes = _leading_axes(np.concatenate(surpluses) / deviations, _COMPONENTS_PER_COORDINATE * dim)
    pasts = [_stacked((rows / deviations @ axes)[:-future], past) for rows in surpluses]
    before = np.concatenate(pasts)
    after = np.concatenate([_stacked(rows[past:] / np.sqrt(rates), future) for rows in surpluses])
    gram = before.T @ before + _RIDGE * len(before) * np.eye(before.shape[1])
    # Reduced-rank regression: the directions of the whitened past that tell the most.
    root = np.linalg.cholesky(gram)
    reading = np.linalg.solve(root.T, _leading_axes(np.linalg.solve(root, before.T @ after).T, dim))
    white = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov((before @ reading).T))))
    return [(rows - before.mean(axis=0)) @ reading @ white.T for rows in pasts]


class Latent(NamedTuple):
    rates: LeafValues
    paths: list[Rows]
    step: Step
    """From one row of a path to the next."""
    bins_in_a_row: int


def latent(trials: list[TuningStats], extent: Extent, dt: float) -> Latent:
    """With a state that has the ``extent``, and whose coordinates are in order of importance."""
    dim, longest = len(extent.centre), max(len(trial.counts) for trial in trials)
    size = max(min(round(_WINDOW / dt), longest // (2 * (_PAST + _FUTURE))), 1)
    past = int(np.clip(longest // size // 3, 1, _PAST))
    future, trials = min(past, _FUTURE), [_pooled(trial, size) for trial in trials]
    trials = [trial for trial in trials if len(trial.counts) > past + future]
    active = np.count_nonzero(sum(trial.counts.sum(axis=0) for trial in trials))
    if sum(len(trial.counts) - past - future for trial in trials) < 10 * dim or active * past < dim:
        raise ValueError(f"there are too few bins or spikes to find {dim} coordinates; give more")
    paths = _predicted_states(trials, past, future, dim)
    own = [trial[past : len(trial.counts) - future + 1] for trial in trials]
    paths = [extent.centre + extent.spread * path for path in paths]
    step = Step.along(paths, periodic=False)
    assert step is not None
    rates = tuning.slopes(np.concatenate(paths), TuningStats.concatenate(own), _STEEPEST)
    return Latent(rates, paths, step.stationary(extent), size)


def with_shared_noise(paths: list[Rows], trials: list[TuningStats], extent: Extent) -> list[Rows]:
    """Tracked paths, and beside them the principal components of what they leave unexplained."""
    states, spikes = np.concatenate(paths), TuningStats.concatenate(trials)
    known, tracked = np.isfinite(states).all(axis=1), states.shape[1]
    fitted = tuning.slopes(states[known], spikes[known])
    log_rates = states[known] @ fitted["weights"].T + fitted["biases"]
    expected = spikes.seconds[known] * np.exp(log_rates)
    residuals = np.sqrt(spikes.counts[known] + 3 / 8) - np.sqrt(expected + 3 / 8)
    residuals -= residuals.mean(axis=0)
    count = len(extent.centre) - tracked
    if count > residuals.shape[1]:
        raise ValueError(f"there are too few neurons to find {count} hidden coordinates; use fewer")
    components = residuals @ _leading_axes(residuals, count)
    hidden = np.full((len(states), count), np.nan)
    hidden[known] = components / (components.std(axis=0) + 1e-30)
    whole = np.hstack([states, extent.centre[tracked:] + extent.spread[tracked:] * hidden])
    return np.split(whole, np.cumsum([len(path) for path in paths[:-1]]))
