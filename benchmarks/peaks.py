"""Posteriors with several peaks, against the exact grid: ``peaks.py filter|smoother|picture``."""

import sys
from itertools import product
from pathlib import Path

import jax.random as jr
import numpy as np
from matplotlib.figure import Figure

import snpf_dynamax as sd

RECORDINGS, KEYS, BINS = 8, 6, 2000


def two_peaks(dt: float = 0.01) -> sd.PointProcessSSM:
    """One field at the origin, whose silence leaves the state on either side."""
    field = sd.GaussianTuning([[0.0]], 0.4, 40.0)
    return sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), field, dt)


def four_peaks() -> sd.PointProcessSSM:
    """Nine cells repeat twice along each axis. Four weak gradients tell the peaks apart."""
    x, y = np.meshgrid(*[np.linspace(0, 1, 81)] * 2, indexing="ij")
    repeating = [
        0.2 + 15 * np.exp(np.cos(4 * np.pi * (x - a)) + np.cos(4 * np.pi * (y - b)) - 2)
        for a, b in product(np.arange(3) / 6, repeat=2)
    ]
    gradients = [2 * np.exp(along - 0.5) for along in (x, y, 1 - x, 1 - y)]
    walk = sd.Reflected(sd.BrownianMotion(0.15), sd.Box([0, 0], [1, 1]))
    return sd.PointProcessSSM(walk, sd.RateMaps(repeating + gradients, [0, 0], [1, 1]), 0.01)


def solved(model: sd.PointProcessSSM) -> list[tuple[np.ndarray, np.ndarray, sd.Posterior]]:
    params, grid = model.initialize()[0], sd.GridFilter(81 if model.state_dim == 2 else None)
    simulated = [model.sample(params, jr.key(100 + seed), BINS) for seed in range(RECORDINGS)]
    return [(*each, model.smoother(params, each[1], backend=grid)) for each in simulated]


def filters() -> None:
    for model in (two_peaks(), four_peaks()):
        params, cases = model.initialize()[0], solved(model)
        best = np.mean([sd.metrics.mse(x, exact.filtered_means) for x, _, exact in cases])
        print(f"\n{model.state_dim} coordinates; the exact filter's MSE is {best:.4f}")
        for count, kind in product((32, 64, 128, 250, 1000, 4000), (sd.CalibratedNPF, sd.BPF)):
            scores = []
            for seed, (states, counts, exact) in enumerate(cases * KEYS):
                means = model.filter(params, counts, backend=kind(count), key=jr.key(seed))[1]
                scores.append([sd.metrics.mse(x, means) for x in (exact.filtered_means, states)])
            distance, error = np.mean(scores, axis=0)
            print(
                f"  {kind.__name__}({count}): {distance**0.5:.4f} from the exact mean, "
                f"MSE ratio {error / best:.3f}",
                flush=True,
            )


def smoothers() -> None:
    model = four_peaks()
    params, cases = model.initialize()[0], solved(model)

    def scores(states: np.ndarray, found: sd.Posterior) -> tuple[float, float]:
        means, covariances = found.smoothed_means, found.smoothed_covariances
        return sd.metrics.mse(states, means), sd.metrics.coverage(states, means, covariances)

    best, coverage = np.mean([scores(states, exact) for states, _, exact in cases], axis=0)
    print(f"The exact smoother: MSE {best:.5f}, coverage {coverage:.3f}")
    for count, by_particles in product((250, 1000, 4000), (True, False)):
        options = {"backend": sd.CalibratedNPF(count), "by_particles": by_particles}
        found = [
            scores(states, model.smoother(params, counts, key=jr.key(seed), **options))
            for seed, (states, counts, _) in enumerate(cases * 3)
        ]
        error, coverage = np.mean(found, axis=0)
        print(f"{options}: MSE ratio {error / best:.3f}, coverage {coverage:.3f}", flush=True)


def picture() -> None:
    model = two_peaks(1e-3)
    params, silence = model.initialize()[0], np.zeros((1000, 1))
    exact = model.filter(params, silence, backend=sd.GridFilter(), keep_particles=True)
    nodes = np.asarray(exact.particles[-1, :, 0])
    backends = {
        "EKSPF": sd.EKSPF(4000),
        "CalibratedNPF, reshape=False": sd.CalibratedNPF(4000, reshape=False),
        "CalibratedNPF": sd.CalibratedNPF(4000),
    }
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3, sharey=True), backends, strict=True):
        found = model.filter(params, silence, backend=backends[name], keep_particles=True)
        axes.hist(
            found.particles[-1, :, 0], np.linspace(-4, 4, 41), density=True, label="particles"
        )
        axes.plot(nodes, exact.weights[-1] / (nodes[1] - nodes[0]), "k", label="exact")
        axes.set(title=name, xlabel="x", xlim=(-4, 4))
    figure.axes[0].set_ylabel("density")
    figure.axes[0].legend(fontsize="small")
    sd.plotting.save(figure, Path(__file__).parents[1] / "docs" / "pictures" / "two-peaks.png")


if __name__ == "__main__":
    {"filter": filters, "smoother": smoothers, "picture": picture}[sys.argv[1]]()
