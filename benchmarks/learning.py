"""Learning the centres of ten fields from spikes alone: ``learning.py``."""

from typing import Any

import jax
import jax.random as jr
import numpy as np

import snpf_dynamax as sd

CENTERS = np.linspace(-3, 3, 10)[:, None]
MODEL = sd.PointProcessSSM(
    sd.OrnsteinUhlenbeck(1.0, 2**0.5), sd.GaussianTuning(CENTERS, 0.4, 20.0), 0.002
)
PARAMS, PROPS = MODEL.initialize()
for leaf in (*PROPS.dynamics, PROPS.emissions.widths, PROPS.emissions.peak_rates):
    leaf.trainable = False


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


if __name__ == "__main__":
    alternating = 0.3 * (-1.0) ** np.arange(10)[:, None]
    for seed in range(20, 26):
        online("alternating offsets", seed, alternating)
        online("offsets in one direction", seed, 0.3)
        online("random signs", seed, np.random.default_rng(seed).choice([-0.3, 0.3], (10, 1)))
    for seed in (20, 21):
        online("EKSPF, alternating offsets", seed, alternating, backend=sd.EKSPF(128))
        offline(seed, alternating)
