"""How good a posterior is: its error, its calibration, and its account of the spikes.

States, means and covariances have a leading axis of bins. Where ``states`` has fewer columns than
``means``, the leading ones are compared. Rows of ``states`` with NaN are left out.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, special

from snpf_dynamax.recordings.tracking import wrap_angle

__all__ = ["TimeRescaling", "bits_per_spike", "coverage", "mse", "time_rescaling"]


def _errors(states: ArrayLike, means: ArrayLike, circular: bool) -> tuple[NDArray, NDArray]:
    states, means = (np.asarray(x, float) for x in (states, means))
    states, means = states.reshape(len(states), -1), means.reshape(len(means), -1)
    if len(states) != len(means) or states.shape[1] > means.shape[1]:
        raise ValueError(
            f"states has shape {states.shape} and means {means.shape}; make them agree"
        )
    known = np.isfinite(states).all(axis=1)
    if not known.any() or not np.isfinite(means[known]).all():
        raise ValueError("states has no finite row, or means holds NaN; there is nothing to score")
    errors = means[known, : states.shape[1]] - states[known]
    if circular:
        errors[:, 0] = wrap_angle(errors[:, 0])
    return errors, known


def mse(states: ArrayLike, means: ArrayLike, *, circular: bool = False) -> float:
    """The mean squared error for each coordinate. If ``circular``, the first is an angle."""
    return float(np.mean(_errors(states, means, circular)[0] ** 2))


def coverage(
    states: ArrayLike,
    means: ArrayLike,
    covariances: ArrayLike,
    level: float = 0.95,
    *,
    circular: bool = False,
) -> float:
    """The share of bins and coordinates inside the central Gaussian interval of that ``level``."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}; give a probability such as 0.95")
    errors, known = _errors(states, means, circular)
    variances = np.einsum("tii->ti", np.asarray(covariances))[known, : errors.shape[1]]
    return float(np.mean(errors**2 <= special.ndtri((1 + level) / 2) ** 2 * variances))


def _observed(counts: Any, rates: ArrayLike, dt: float) -> tuple[NDArray, NDArray, NDArray]:
    """Counts and expected counts, both zero where missing, and where they were observed."""
    counts = np.asarray(counts.toarray() if sparse.issparse(counts) else counts, float)
    expected = np.asarray(rates, float) * dt
    if counts.ndim != 2 or counts.shape != expected.shape:
        raise ValueError(
            f"counts has shape {counts.shape} and rates {expected.shape}; give both as "
            "(bins, neurons), with rates from model.filter(..., keep_rates=True)"
        )
    seen = ~np.isnan(counts)
    if not counts[seen].any():
        raise ValueError("counts holds no spike; there is nothing to score")
    return np.where(seen, counts, 0), np.where(seen, np.maximum(expected, 1e-300), 0), seen


def bits_per_spike(counts: Any, rates: ArrayLike, dt: float) -> float:
    """How much better ``rates`` (spikes per second) predict the counts than each mean rate does."""
    counts, expected, seen = _observed(counts, rates, dt)
    flat = seen * counts.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    gain = special.xlogy(counts, expected) - expected - (special.xlogy(counts, flat) - flat)
    return float(gain.sum() / counts.sum() / np.log(2))


class TimeRescaling(NamedTuple):
    """A Kolmogorov-Smirnov test of rescaled intervals. See ``plot_time_rescaling``."""

    statistic: float
    p_value: float
    uniforms: NDArray
    """The sorted intervals, which are uniform on [0, 1] under the true rates."""


def time_rescaling(counts: Any, rates: ArrayLike, dt: float, *, seed: int = 0) -> TimeRescaling:
    """Test whether spikes follow ``rates``, with the intervals of all neurons pooled.

    Each spike gets a uniformly random place within its bin, which is where a Poisson process with
    a constant rate in the bin would put it. So the test is exact for bins of any width, with any
    number of spikes in each. The neurons are laid end to end, so that no interval is cut short.
    """
    from scipy import stats  # slow to import

    counts, expected, _ = _observed(counts, rates, dt)
    sizes = expected.T.ravel()
    bins = np.repeat(np.arange(sizes.size), counts.T.ravel().astype(int))
    times = np.cumsum(sizes)[bins] - sizes[bins] * np.random.default_rng(seed).random(len(bins))
    uniforms = np.sort(-np.expm1(-np.diff(np.sort(times), prepend=0)))
    test = stats.kstest(uniforms, "uniform")
    return TimeRescaling(float(test.statistic), float(test.pvalue), uniforms)
