"""Learning from spikes alone: ``learning.py centres|others``."""

import sys
import time
from typing import Any

import jax
import jax.random as jr
import numpy as np

import snpf_dynamax as sd

CENTERS = np.linspace(-3, 3, 10)[:, None]
MODEL = sd.PointProcessSSM(
    sd.OrnsteinUhlenbeck(1.0, 2**0.5), sd.GaussianTuning(CENTERS, 0.4, 20.0), 0.002
)
PARAMS = MODEL.initialize()[0]


def only(model: sd.PointProcessSSM, *names: str) -> Any:
    """Props with just the named leaves trainable."""
    props = model.initialize()[1]
    for name, leaf in (props.dynamics._asdict() | props.emissions._asdict()).items():
        leaf.trainable = name in names
    return props


PROPS = only(MODEL, "centers")


def started(offsets: Any) -> Any:
    return PARAMS._replace(emissions=PARAMS.emissions._replace(centers=CENTERS + offsets))


def online(label: str, seed: int, offsets: Any, **options: Any) -> None:
    counts = MODEL.sample(PARAMS, jr.key(seed), 500_000)[1]
    fit = MODEL.fit_online(started(offsets), PROPS, counts, progress=False, **options)
    inner = np.asarray(fit.params.emissions.centers)[1:-1, 0]
    slope, worst = np.polyfit(CENTERS[1:-1, 0], inner, 1)[0], np.abs(inner - CENTERS[1:-1, 0]).max()
    print(
        f"{label}, seed {seed}: inner eight within {worst:.3f}, spacing {slope - 1:+.1%}",
        flush=True,
    )


def offline(seed: int, offsets: Any) -> None:
    """Distances from the truth, in deviations of the exact posterior's Laplace approximation."""
    counts, grid = MODEL.sample(PARAMS, jr.key(seed), 100_000)[1], sd.GridFilter(151, (-4.5, 4.5))
    score = jax.jit(jax.grad(lambda x: MODEL.marginal_log_prob(started(x), counts, backend=grid)))
    steps = 0.02 * np.eye(10)[..., None]
    curvature = np.array([(score(-step) - score(step))[:, 0] / 0.04 for step in steps])
    deviations = np.sqrt(np.diag(np.linalg.inv(curvature + np.eye(10))))  # with a N(., 1) prior
    for fit in (MODEL.fit_sgd, MODEL.fit_em):
        errors = (fit(started(offsets), PROPS, counts)[0].emissions.centers - CENTERS)[:, 0]
        worst = np.abs(errors / deviations).max()
        print(f"{fit.__name__}, seed {seed}: within {worst:.2f} deviations", flush=True)


def centres() -> None:
    alternating = 0.3 * (-1.0) ** np.arange(10)[:, None]
    for seed in range(20, 26):
        online("alternating offsets", seed, alternating)
        online("offsets in one direction", seed, 0.3)
        online("random signs", seed, np.random.default_rng(seed).choice([-0.3, 0.3], (10, 1)))
    for seed in (20, 21):
        online("EKSPF, alternating offsets", seed, alternating, backend=sd.EKSPF(128))
        offline(seed, alternating)


def moving_field() -> None:
    moved = started(0.4 * (np.arange(10) == 4)[:, None])
    halves = [MODEL.sample(p, jr.key(seed), 250_000)[1] for seed, p in enumerate([PARAMS, moved])]
    fit = MODEL.fit_online(PARAMS, PROPS, np.concatenate(halves), progress=False)
    left = np.abs(fit.path.emissions.centers - moved.emissions.centers)[:, 4, 0]
    seconds = MODEL.dt * (fit.path_bins[np.argmax(left < 0.1)] - 250_000)
    print(f"a field moves by 0.4: within 0.1 after {seconds:.0f} s, and {left[-1]:.3f} at the end")


def dynamics_and_rates() -> None:
    start = PARAMS._replace(
        dynamics=PARAMS.dynamics._replace(tau=0.5),
        emissions=PARAMS.emissions._replace(peak_rates=np.full(10, 10.0)),
    )
    counts, props = MODEL.sample(PARAMS, jr.key(2), 500_000)[1], only(MODEL, "tau", "peak_rates")
    found = MODEL.fit_online(start, props, counts, progress=False).params
    print(f"tau {found.dynamics.tau:.3f}, peak rates {np.round(found.emissions.peak_rates, 1)}")


def learned_gain() -> None:
    model = sd.PointProcessSSM(MODEL.dynamics, sd.LogLinear([[1.0], [-1.0]], 2.5), MODEL.dt)
    params, start = model.initialize()[0], sd.SNPF(100, np.zeros((1, 2)), learn_gain=True)
    (_, train), (states, test) = (model.sample(params, jr.key(seed), 100_000) for seed in (3, 4))
    fits = {
        "online": model.fit_online(params, only(model), train, backend=start, progress=False),
        "offline": model.fit_sgd(
            params, only(model), train[:20_000], backend=start, progress=False
        ),
    }

    def error(backend: sd.Backend) -> float:
        found = model.filter(params, test, backend=backend, progress=False)
        return sd.metrics.mse(states, found.filtered_means)

    best = error(sd.BPF(1000))
    for name, fit in fits.items():
        print(f"gain learned {name}: {error(fit.backend) / best:.3f} times the BPF's MSE")


def many_parameters() -> None:
    model = sd.scenarios.foraging_box(grid_size=32, peak_rate=5.0)
    params = model.initialize()[0]
    counts = model.sample(params, jr.key(0), 2048)[1]
    for _ in range(2):  # the first run compiles
        start = time.perf_counter()
        model.fit_online(params, only(model, "centers"), counts, progress=False)
    print(f"2048 parameters, truncated: {1e3 * (time.perf_counter() - start) / 2048:.2f} ms a bin")


def others() -> None:
    for run in (moving_field, dynamics_and_rates, learned_gain, many_parameters):
        run()


if __name__ == "__main__":
    {"centres": centres, "others": others}[sys.argv[1]]()
