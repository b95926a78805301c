"""Speed beside the SMC libraries: ``speed.py peers|latency|hour|scaling|frontier``.

``particles`` pins an old NumPy, so install it with
``pip install --no-deps particles joblib numba``.
"""

import importlib.util
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.random as jr
import numpy as np
import peer_models
from matplotlib.figure import Figure

import snpf_dynamax as sd

OURS = {"BPF": sd.BPF, "EKSPF": sd.EKSPF, "CalibratedNPF": sd.CalibratedNPF}


def timed(run: Callable[[], Any], repeats: int = 3) -> tuple[Any, float, float]:
    """The result, the median seconds after the first call, and the first call's extra seconds."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    steady = float(np.median(seconds[1:]))
    return result, steady, seconds[0] - steady


def contenders(model: sd.PointProcessSSM, counts: Any, particles: int) -> dict[str, Callable]:
    """For each filter, a call that returns its means."""
    params, in_box = model.initialize()[0], model.dynamics.arena is not None
    noise_dim = 2 if in_box else model.state_dim
    functions = peer_models.box_functions if in_box else peer_models.wells_functions
    runs = {
        "cuthbert": peer_models.cuthbert_filter(functions(params), noise_dim, particles),
        "TFP": peer_models.tfp_filter(functions(params), noise_dim, particles),
    }
    if importlib.util.find_spec("particles"):
        runs["particles"] = peer_models.particles_filter(
            functions(params, np), noise_dim, particles
        )
    calls = {name: lambda run=run: run(counts, 0)[0] for name, run in runs.items()}
    return calls | {name: ours(model, counts, kind(particles)) for name, kind in OURS.items()}


def ours(model: sd.PointProcessSSM, counts: Any, backend: sd.Backend) -> Callable:
    params = model.initialize()[0]
    return lambda: model.filter(params, counts, backend=backend, progress=False).filtered_means


def simulate(model: sd.PointProcessSSM, bins: int) -> tuple[np.ndarray, np.ndarray]:
    states, counts = model.sample(model.initialize()[0], jr.key(0), bins)
    return np.asarray(states)[:, : model.intensity.dim], np.asarray(counts)


def peers() -> None:
    for options in ({}, {"grid_size": 20, "peak_rate": 5.0}):
        model = sd.scenarios.foraging_box(**options)
        (states, counts), baseline = simulate(model, 4096), None
        print(f"\n{model.num_neurons} neurons")
        for name, run in contenders(model, counts, 1000).items():
            means, seconds, compiling = timed(run, 1 if name in ("particles", "TFP") else 3)
            baseline = baseline or seconds
            print(
                f"  {name}: {1e6 * seconds / len(counts):.0f} us/bin, {baseline / seconds:.2f}x, "
                f"compiling {compiling:.1f} s, MSE {sd.metrics.mse(states, means):.5f}",
                flush=True,
            )


def latency() -> None:
    model = sd.scenarios.foraging_box(grid_size=10, peak_rate=20.0)
    stream, counts, seconds = model.stream(model.initialize()[0]), simulate(model, 5100)[1], []
    for row in counts:
        start = time.perf_counter()
        np.asarray(stream.update(row[None]).filtered_means)
        seconds.append(time.perf_counter() - start)
    median, high = 1e3 * np.quantile(seconds[100:], [0.5, 0.99])
    print(f"100 neurons, one bin a call: median {median:.2f} ms, 99th percentile {high:.2f} ms")


def hour() -> None:
    """Ten simulated seconds, repeated: the cost does not depend on the path."""
    centers = np.random.default_rng(0).uniform(-1, 1, (1000, 2))
    dynamics = sd.scenarios.foraging_box().dynamics
    model = sd.PointProcessSSM(dynamics, sd.GaussianTuning(centers, 0.2, 20.0), 1e-3)
    counts = simulate(model, 10_000)[1]
    bins, units = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    times = ((bins + 0.5) / 1e3 + 10 * np.arange(360)[:, None]).ravel()
    recording = sd.Recording(
        np.r_[np.zeros(1000), times], np.r_[np.arange(1000), np.tile(units, 360)]
    )
    start = time.perf_counter()
    found = model.filter(model.initialize()[0], recording.counts(1e-3), progress=False)
    seconds, memory = (
        time.perf_counter() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(
        f"{len(found.filtered_means):,} bins, {len(times):,} spikes: "
        f"{seconds:.0f} s, {memory / 2**20:.2f} GiB"
    )


def scaling() -> None:
    def cost(bins: int = 2048, particles: int = 1000, grid_size: int = 5) -> tuple[float, int]:
        model = sd.scenarios.foraging_box(grid_size=grid_size)
        params, counts = model.initialize()[0], simulate(model, bins)[1]
        whole = jax.jit(lambda y: model.filter(params, y, backend=sd.CalibratedNPF(particles)))
        compiled = whole.lower(counts).compile()
        memory = compiled.memory_analysis()
        return timed(lambda: compiled(counts))[
            1
        ], memory.temp_size_in_bytes + memory.output_size_in_bytes

    base = np.array(cost())
    for change in ({"bins": 20_480}, {"particles": 10_000}, {"grid_size": 16}):
        print(change, "time x{:.1f}, memory x{:.1f}".format(*cost(**change) / base), flush=True)


def frontier() -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    cases = {
        "Box, 25 neurons": (sd.scenarios.foraging_box(), 8192, (30, 300, 1000)),
        "80 wells": (sd.scenarios.independent_wells(80), 1024, (30, 300)),
    }
    for axes, (title, (model, bins, sizes)) in zip(
        figure.subplots(1, 2), cases.items(), strict=True
    ):
        (states, counts), points = simulate(model, bins), {}
        runs = [item for size in sizes for item in contenders(model, counts, size).items()]
        others = [("ADF", sd.ADF()), ("dynamax", sd.peers.ConditionalMoments())]
        others += [("SNPF, default gain", sd.SNPF(sizes[1]))]
        if model.dynamics.arena is None:
            others += [
                (f"{x}, localised", OURS[x](sizes[0], localize=True))
                for x in ("BPF", "CalibratedNPF")
            ]
        for name, run in runs + [(name, ours(model, counts, backend)) for name, backend in others]:
            means, seconds, _ = timed(run, 1)
            points.setdefault(name, []).append(
                (1e6 * seconds / bins, sd.metrics.mse(states, means))
            )
        for index, (name, values) in enumerate(points.items()):
            axes.plot(
                *np.transpose(values),
                "--s" if index < 3 else "-o" if index < 10 else "*",
                label=name,
            )
        title = f"{title}; {', '.join(map(str, sizes))} particles"
        axes.set(
            xscale="log", yscale="log", xlabel="microseconds per bin", ylabel="MSE", title=title
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", fontsize="small")
    sd.plotting.save(figure, Path(__file__).parents[1] / "docs" / "pictures" / "frontier.png")


if __name__ == "__main__":
    {run.__name__: run for run in (peers, latency, hour, scaling, frontier)}[sys.argv[1]]()
