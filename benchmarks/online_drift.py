"""The model layer's online learner with many parameters, and its default settings.

taskset -c 0 python benchmarks/online_drift.py FOLDER [turning swapped graph]
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax.random as jr
import numpy as np
from numpy.typing import NDArray

import snpf_dynamax as sd


def turning(folder: Path, **options: Any) -> None:
    """Half of 96 log-linear units at 12 Hz turn by 90° in 600 s."""
    rng, dt, units = np.random.default_rng(0), 0.02, 96
    angles = rng.uniform(0, 2 * np.pi, units)
    rates = sd.LogLinear(0.6 * np.c_[np.cos(angles), np.sin(angles)], np.full(units, np.log(12)))
    model = sd.PointProcessSSM(sd.LinearDynamics(-np.eye(2), 2**0.5 * np.eye(2)), rates, dt)
    params, props = model.initialize()
    for leaf in props.dynamics:
        leaf.trainable = False
    states = np.asarray(model.sample(params, jr.key(0), 30_000)[0])
    turned = angles + np.outer(np.linspace(0, np.pi / 2, len(states)), np.arange(units) % 2)
    drive = states[:, :1] * np.cos(turned) + states[:, 1:] * np.sin(turned)
    counts = rng.poisson(12 * dt * np.exp(0.6 * drive))
    fit = model.fit_online(params, props, counts, backend=sd.ADF(), progress=False, **options)
    x, y = np.asarray(fit.params.emissions.weights).T
    misses = (x + 1j * y) * np.exp(-1j * turned[-1])
    # Spikes cannot tell a turn of all the units together, so the steady ones set the frame.
    degrees = np.degrees(np.abs(np.angle(misses / misses[::2].sum())))
    print(
        f"turning: {degrees[1::2].mean():.1f}° off, and the steady units {degrees[::2].mean():.1f}°"
    )


def _streamed(stream: sd.Stream, counts: NDArray) -> tuple[NDArray, NDArray]:
    """The means, and the milliseconds that each bin took."""
    means, times = [], []
    for row in counts:
        start = time.perf_counter()
        means.append(np.asarray(stream.update(row).filtered_means)[0])
        times.append(1e3 * (time.perf_counter() - start))
    return np.array(means), np.array(times[1:])


def _compare(
    label: str, model: sd.PointProcessSSM, start: Any, counts: NDArray, errors: Any, **options: Any
) -> None:
    params, props = start
    fixed = errors(np.asarray(model.filter(params, counts, progress=False).filtered_means))
    means, times = _streamed(model.learning_stream(params, props, **options), counts)
    thirds = [
        [np.sqrt(np.nanmean(x)) for x in np.array_split(y, 3)] for y in (fixed, errors(means))
    ]
    print(
        f"{label}: RMSE by thirds {np.round(thirds[0], 1)} fixed, {np.round(thirds[1], 1)} "
        f"learning; {np.median(times):.2f} ms a bin, and {np.quantile(times, 0.999):.2f} at 99.9%"
    )


def swapped(folder: Path, **options: Any) -> None:
    """A 16-latent linear system on reaching, with a fixed linear readout of the hand."""
    recording = sd.load_recording(folder / "reaching.npz")
    counts, hand = recording.counts(0.1).toarray()[:14_000], recording.behaviour(0.1)[:14_000]
    units, known = counts.shape[1], np.flatnonzero(np.isfinite(hand[:5000]).all(axis=1))
    motion = sd.LinearDynamics(-np.eye(16), 2**0.5 * np.eye(16))
    rates = sd.LogLinear(np.zeros((units, 16)), np.zeros(units))
    model = sd.PointProcessSSM(motion, rates, 0.1, backend=sd.ADF())
    params, props = model.initialize(emissions=counts[:5000])
    params, _ = model.fit_em(params, props, counts[:5000], num_iters=3, progress=False)
    latents = np.asarray(model.filter(params, counts[:5000], progress=False).filtered_means)
    readout = np.linalg.lstsq(np.c_[latents, np.ones(5000)][known], hand[known])[0]
    for leaf in props.dynamics:
        leaf.trainable = False

    def errors(means: NDArray) -> NDArray:
        return np.sum((means @ readout[:-1] + readout[-1] - hand[5000:]) ** 2, axis=1)

    later, chosen = counts[5000:].copy(), np.random.default_rng(0).choice(units, 32, replace=False)
    _compare("reaching, intact", model, (params, props), later, errors, **options)
    later[:, chosen] = later[:, np.roll(chosen, 1)]
    _compare("reaching, 32 swapped", model, (params, props), later, errors, **options)


def graph(folder: Path, **options: Any) -> None:
    """A decoder's own model, after a short calibration."""
    for name in ("linear_track", "w_maze"):
        train, test = sd.load_recording(folder / f"{name}.npz").split(0.2)
        decoder = sd.Decoder(progress=False).fit(train)
        counts, path = test.counts(decoder.bin_width).toarray(), test.behaviour(decoder.bin_width)

        def errors(means: NDArray, path: NDArray = path) -> NDArray:
            return np.sum((means[:, : path.shape[1]] - path) ** 2, axis=1)

        _compare(name, decoder.model, decoder.model.initialize(), counts, errors, **options)


MODES = {mode.__name__: mode for mode in (turning, swapped, graph)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("modes", nargs="*", default=list(MODES))
    args = parser.parse_args()
    for mode in args.modes:
        MODES[mode](args.folder)
