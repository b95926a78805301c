"""Accuracy against solutions that were computed with no code of this project."""

import numpy as np
import pytest
from support import KEY, approx, shared

import snpf_dynamax as sd

pytestmark = pytest.mark.slow


def measure(name, backend, *arguments):
    exact, model = np.load(shared(f"reference/{name}.npz")), getattr(sd.scenarios, name)(*arguments)
    run = model.smoother if model.state_dim == 1 else model.filter
    found = run(model.initialize()[0], exact["counts"], backend=backend, progress=False)
    states = exact["states"][:, : model.intensity.dim]
    ratio = sd.metrics.mse(states, found.filtered_means) / sd.metrics.mse(
        states, exact["filtered_means"]
    )
    return (
        exact,
        found,
        ratio,
        sd.metrics.coverage(states, found.filtered_means, found.filtered_covariances),
    )


@pytest.mark.parametrize("name", ["place_cells_1d", "double_well_1d"])
def test_one_dimension(name):
    exact, found, _, _ = measure(name, sd.GridFilter())
    np.testing.assert_allclose(found.filtered_means, exact["filtered_means"], atol=0.01)
    assert found.marginal_loglik == approx(exact["marginal_loglik"], rel=1e-4)
    _, found, ratio, _ = measure(name, sd.BPF())
    assert ratio <= 1.03
    assert found.marginal_loglik == approx(exact["marginal_loglik"], rel=2e-3)
    assert measure(name, sd.EKSPF())[2] <= 1.12
    assert measure(name, sd.ADF())[2] <= 1.10
    _, found, ratio, coverage = measure(name, sd.CalibratedNPF(500))
    assert ratio <= 1.05 and 0.93 <= coverage <= 0.97
    errors = [
        sd.metrics.mse(exact["states"], x) for x in (found.smoothed_means, exact["smoothed_means"])
    ]
    assert errors[0] <= 1.10 * errors[1]


def test_box():
    assert measure("foraging_box", sd.BPF())[2] <= 1.10
    assert measure("foraging_box", sd.EKSPF())[2] <= 1.25
    _, _, ratio, coverage = measure("foraging_box", sd.CalibratedNPF())
    assert ratio <= 1.05 and 0.93 <= coverage <= 0.97


def test_narrow_fields():
    """No reference has them, so a BPF with many particles stands for the optimum."""
    model = sd.scenarios.foraging_box(width=0.1)
    params = model.initialize()[0]
    states, counts = model.sample(params, KEY, 30_000)
    best, found = (
        model.filter(params, counts, backend=backend, progress=False)
        for backend in (sd.BPF(5000), sd.CalibratedNPF())
    )
    errors = [sd.metrics.mse(states[:, :2], x.filtered_means) for x in (found, best)]
    assert errors[0] <= 1.15 * errors[1]
    moments = found.filtered_means, found.filtered_covariances
    assert 0.92 <= sd.metrics.coverage(states[:, :2], *moments) <= 0.98


def test_eighty_wells():
    assert measure("independent_wells", sd.EKSPF(400), 80)[2] <= 1.30
    assert measure("independent_wells", sd.CalibratedNPF(32, localize=True), 80)[2] <= 1.10
