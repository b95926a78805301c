"""Controls for the intervals and tests of a model of one's own, on simulations of that model."""

from collections.abc import Iterator
from pathlib import Path

import jax
import jax.random as jr
import numpy as np

import snpf_dynamax as sd

from .controls import MOST_FALSE, Control

HONEST = 0.9, 0.98


def six_fields() -> sd.PointProcessSSM:
    fields = sd.GaussianTuning(np.linspace(-2, 2, 6)[:, None], 0.4, 20.0)
    return sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), fields, 0.01)


def intervals(claim: str, inputs: str, *coverages: float) -> Control:
    shown = " and ".join(f"{float(coverage):.3f}" for coverage in coverages)
    return Control(claim, inputs, shown, HONEST[0] <= min(coverages) <= max(coverages) <= HONEST[1])


def rejections(claim: str, inputs: str, p_values: np.ndarray) -> Control:
    rejected = np.ravel(p_values) <= 0.05
    shown = f"{rejected.sum()} of {rejected.size} at p ≤ 0.05"
    return Control(claim, inputs, shown, rejected.mean() <= MOST_FALSE)


def posteriors() -> Iterator[Control]:
    model = six_fields()
    params, _ = model.initialize()
    states, counts = model.sample(params, jr.key(0), 30_000)
    found = model.smoother(params, counts, key=jr.key(1), progress=False)
    yield intervals(
        "95% intervals of a model's `filter` and `smoother`",
        "Five minutes simulated from six place fields",
        sd.metrics.coverage(states, found.filtered_means, found.filtered_covariances),
        sd.metrics.coverage(states, found.smoothed_means, found.smoothed_covariances),
    )
    stream, shares = model.stream(params, key=jr.key(2)), []
    for end in range(100, len(counts), 100):
        stream.update(counts[end - 100 : end])
        ahead = stream.forecast(50, key=jr.key(end))
        moments = ahead.state_means, ahead.state_covariances
        shares.append(sd.metrics.coverage(states[end : end + 50], *moments))
    yield intervals("95% intervals of `forecast`", "The same, up to 0.5 s ahead", np.mean(shares))


def tests_of_fit() -> Iterator[Control]:
    model = six_fields()
    params, props = model.initialize()
    samples = [jax.device_get(model.sample(params, jr.key(seed), 2000)) for seed in range(200)]
    p_values = []
    for seed, (_, counts) in enumerate(samples):
        found = model.filter(params, counts, backend=sd.ADF(), keep_rates=True, progress=False)
        test = sd.metrics.time_rescaling(counts, found.predicted_rates, model.dt, seed=seed)
        p_values.append(test.p_value)
    yield rejections("`time_rescaling`", "Simulations of the true model", np.array(p_values))

    for name, leaf in (props.dynamics._asdict() | props.emissions._asdict()).items():
        leaf.trainable = name == "centers"
    checks = [
        sd.bayes.check_params(model, params, props, counts, states=states, progress=False)
        for states, counts in samples[:60]
    ]
    wrong = [check.verdict == "disagrees" for check in checks]
    outside = np.mean([row.verdict == "disagrees" for check in checks for row in check.rows])
    shown = f"{sum(wrong)} of {len(wrong)}; {outside:.1%} of the 99% intervals miss"
    holds = np.mean(wrong) <= MOST_FALSE and outside < 0.03
    yield Control("`check_params` disagrees", "The same, at the true values", shown, holds)

    p_values = []
    for seed, ((_, counts), check) in enumerate(zip(samples[:20], checks, strict=False)):
        found = sd.bayes.predictive_check(
            model, params, props, counts, chains=check.chains, key=jr.key(seed)
        )
        p_values.append(list(found.p_values.values()))
    yield rejections("`predictive_check`", "The same", np.array(p_values))


def controls(folder: Path) -> Iterator[Control]:
    yield from posteriors()
    yield from tests_of_fit()
