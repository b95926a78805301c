"""Accuracy and calibration against exact answers: ``accuracy.py [REFERENCE_FOLDER]``.

Without a folder of reference solutions, it simulates fresh data and solves them with the grid
filter, or with 10,000 particles in the box.
"""

import sys
from pathlib import Path
from typing import Any

import jax.random as jr
import numpy as np

import snpf_dynamax as sd


def solve(model: sd.PointProcessSSM, bins: int, seed: int) -> dict[str, Any]:
    params = model.initialize()[0]
    states, counts = model.sample(params, jr.key(seed), bins)
    found = {"states": states, "counts": counts}
    if model.state_dim == 1:
        return found | model.smoother(params, counts, backend=sd.GridFilter())._asdict()
    if model.dynamics.arena is not None:
        return (
            found | model.filter(params, counts, backend=sd.BPF(10_000), progress=False)._asdict()
        )
    well, grid = sd.scenarios.independent_wells(1), sd.GridFilter(161, (-3.2, 3.2))
    each = well.filter(well.initialize()[0], counts.T[..., None], backend=grid)
    return found | {"filtered_means": each.filtered_means[..., 0].T}


def report(title: str, model: sd.PointProcessSSM, exact: Any, backends: list) -> None:
    print(f"\n{title}")
    params, states = model.initialize()[0], exact["states"][:, : model.intensity.dim]
    for backend in backends:
        run = model.smoother if model.state_dim == 1 else model.filter
        found = run(params, exact["counts"], backend=backend, progress=False)
        ratio = sd.metrics.mse(states, found.filtered_means) / sd.metrics.mse(
            states, exact["filtered_means"]
        )
        coverage = sd.metrics.coverage(states, found.filtered_means, found.filtered_covariances)
        line = f"  {backend}: MSE ratio {ratio:.3f}, coverage {coverage:.3f}"
        if model.state_dim == 1:
            smoothed = sd.metrics.mse(states, found.smoothed_means) / sd.metrics.mse(
                states, exact["smoothed_means"]
            )
            gap = abs(found.marginal_loglik / exact["marginal_loglik"] - 1)
            worst = np.abs(found.filtered_means - exact["filtered_means"]).max()
            line += (
                f", smoothed {smoothed:.3f}, log likelihood off {gap:.4%}, means within {worst:.4f}"
            )
        print(line, flush=True)


def coupled(dim: int = 40) -> None:
    """A ring of coupled coordinates, each neuron tuned to three of them."""
    rng, shift = np.random.default_rng(0), np.roll(np.eye(dim), 1, axis=1)
    band = np.tile(np.eye(dim) + shift + shift.T, (2, 1))
    dynamics = sd.LinearDynamics(-2 * np.eye(dim) + 0.9 * shift + 0.5 * shift.T, 2**0.5)
    model = sd.PointProcessSSM(
        dynamics, sd.LogLinear(band * rng.normal(0, 0.6, band.shape), 2.3), 2e-3
    )
    params = model.initialize()[0]
    states, counts = model.sample(params, jr.key(0), 2500)
    makers = {
        "CalibratedNPF": sd.CalibratedNPF,
        "CalibratedNPF, localised": lambda n: sd.CalibratedNPF(n, localize=True),
        "EKSPF": sd.EKSPF,
        "BPF": sd.BPF,
        "BPF, localised": lambda n: sd.BPF(n, localize=True),
    }
    backends = {name: make(200) for name, make in makers.items()}
    equal = sd.compare(model, params, states, counts, backends | {"ADF": sd.ADF()})
    print(f"\n{dim} coupled coordinates, 200 particles\n{equal}")
    budget = max(row.us_per_bin for row in equal.rows[:-1])
    sizes = {row.backend: int(200 * budget / row.us_per_bin) for row in equal.rows[:-1]}
    backends = {f"{name} ({n})": makers[name](n) for name, n in sizes.items()}
    print(f"\nThe same, at about equal time\n{sd.compare(model, params, states, counts, backends)}")


def main(folder: Path | None) -> None:
    def exact(name: str, model: sd.PointProcessSSM, bins: int) -> Any:
        return dict(np.load(folder / f"{name}.npz")) if folder else solve(model, bins, seed=1)

    usual = [sd.CalibratedNPF(), sd.BPF(), sd.EKSPF(), sd.ADF()]
    for name in ("place_cells_1d", "double_well_1d", "foraging_box"):
        model = getattr(sd.scenarios, name)()
        more = [sd.CalibratedNPF(500), sd.GridFilter()] if model.state_dim == 1 else []
        report(name, model, exact(name, model, 100_000), usual + more)
    model = sd.scenarios.foraging_box(width=0.1)
    report("foraging_box(width=0.1)", model, solve(model, 100_000, seed=2), usual)
    model = sd.scenarios.independent_wells(80)
    wells = exact("independent_wells", model, 5000)
    local = [sd.CalibratedNPF(32, localize=True), sd.BPF(32, localize=True)]
    report(
        "independent_wells(80)",
        model,
        wells,
        [sd.CalibratedNPF(400), sd.BPF(400), sd.EKSPF(400), sd.ADF(), *local],
    )
    params = model.initialize()[0]
    for seed in range(20):  # a filter that is not finite raises
        model.marginal_log_prob(
            params, wells["counts"], backend=sd.EKSPF(400), key=jr.key(seed), progress=False
        )
    print("  EKSPF(400) is finite for 20 seeds of 20")
    coupled()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
