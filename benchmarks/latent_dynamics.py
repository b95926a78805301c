"""Poisson linear systems on real spikes: ``latent_dynamics.py FOLDER predict|time|shared``."""

import sys
import time
from pathlib import Path

import numpy as np

import snpf_dynamax as sd

BIN_WIDTH = 0.1
ITERATIONS = 10


def blank_system(units: int, dim: int, bin_width: float) -> sd.PointProcessSSM:
    motion = sd.LinearDynamics(-np.eye(dim), 2**0.5 * np.eye(dim), np.zeros(dim))
    rates = sd.LogLinear(np.zeros((units, dim)), np.zeros(units))
    return sd.PointProcessSSM(motion, rates, bin_width, backend=sd.ADF())


def predict(folder: Path) -> None:
    """Eight latents from 3000 bins of spikes alone. Each later bin is predicted from its past."""
    counts = sd.load_recording(folder / "reaching.npz").counts(BIN_WIDTH).toarray()
    train, test = counts[:3000], counts[3000:5000]
    model = blank_system(counts.shape[1], 8, BIN_WIDTH)
    start, props = model.initialize(emissions=train)
    fitted, _ = model.fit_em(start, props, train, num_iters=ITERATIONS, progress=False)
    for label, params in {"the start": start, "after EM": fitted}.items():
        predicted = model.filter(params, test, keep_rates=True, progress=False).predicted_rates
        print(f"{label}: {sd.metrics.bits_per_spike(test, predicted, BIN_WIDTH):.3f} bits a spike")


def em_time(folder: Path) -> None:
    counts = np.load(folder / "wrist_days.npz")["counts"][:8000]
    model = blank_system(counts.shape[1], 16, 0.05)
    params, props = model.initialize(emissions=counts)
    start = time.perf_counter()
    model.fit_em(params, props, counts, num_iters=ITERATIONS, progress=False)[1].block_until_ready()
    print(f"{ITERATIONS} iterations, with compiling: {time.perf_counter() - start:.1f} s")


def kalman_filter(states: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Wu et al. (2006), with the full covariance of the counts' residuals."""
    centre, mean_counts = states.mean(axis=0), train.mean(axis=0)
    states, train = states - centre, train - mean_counts
    loading = np.linalg.lstsq(states, train)[0].T
    step = np.linalg.lstsq(states[:-1], states[1:])[0].T
    step_noise = np.cov((states[1:] - states[:-1] @ step.T).T)
    gain = loading.T @ np.linalg.pinv(np.cov((train - states @ loading.T).T))
    mean, covariance, means = np.zeros(len(centre)), np.cov(states.T), []
    for counts in test - mean_counts:
        mean = step @ mean
        precision = np.linalg.inv(step @ covariance @ step.T + step_noise) + gain @ loading
        covariance = np.linalg.inv(precision)
        mean = mean + covariance @ gain @ (counts - loading @ mean)
        means.append(mean)
    return centre + np.array(means)


def shared_noise(folder: Path) -> None:
    """The hand's position and velocity, with hidden coordinates beside them. 60% is for fitting."""
    recording = sd.load_recording(folder / "reaching.npz")
    counts, position = recording.counts(BIN_WIDTH).toarray(), recording.behaviour(BIN_WIDTH)
    states = np.c_[position, np.diff(position, axis=0, prepend=position[:1]) / BIN_WIDTH]
    cut = int(0.6 * len(counts))

    def rmse(means: np.ndarray) -> float:
        return np.sqrt(np.mean(np.sum((means[:, :2] - position[cut:]) ** 2, axis=1)))

    print(f"Kalman filter: {rmse(kalman_filter(states[:cut], counts[:cut], counts[cut:])):.1f}")
    for hidden in (0, 8, 16, 24):
        start = time.perf_counter()
        model = blank_system(counts.shape[1], 4 + hidden, BIN_WIDTH)
        params, props = model.initialize(emissions=counts[:cut], states=states[:cut])
        params, _ = model.fit_supervised(params, props, states[:cut], counts[:cut], progress=False)
        error = rmse(model.filter(params, counts[cut:], progress=False).filtered_means)
        print(f"{hidden} hidden: {error:.1f}, in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    {"predict": predict, "time": em_time, "shared": shared_noise}[sys.argv[2]](Path(sys.argv[1]))
