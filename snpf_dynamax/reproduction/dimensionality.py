"""The curse of dimensionality: how weights decay, and how many particles each filter needs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import snpf_dynamax as sd
from snpf_dynamax._progress import progress_bar
from snpf_dynamax.reproduction import shared

_WANTED_RATIO = 1.25
_DEPLETED = 10
_FILTERS: dict[str, Any] = {
    "CalibratedNPF": sd.CalibratedNPF,
    "CalibratedNPF, localised": lambda count: sd.CalibratedNPF(count, localize=True),
    "EKSPF": sd.EKSPF,
    "BPF": sd.BPF,
}


def _exponential_ou(dim: int) -> sd.PointProcessSSM:
    rates = sd.LogLinear(np.eye(dim), np.log(10))
    return sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), rates, 1e-3)


def _decay(dims: tuple[int, ...], seeds: int, bins: int, count: int) -> shared.Numbers:
    """Without resampling: the effective size and the error over time, and the time to deplete."""
    edges = np.unique(np.geomspace(1, bins, 14).astype(int))
    found: shared.Numbers = {
        "dims": dims,
        "seconds": edges[1:] / 1e3,
        "size": [],
        "mse": [],
        "stop": [],
    }
    for dim in dims:
        model, sizes, errors = _exponential_ou(dim), [], []
        for seed in range(seeds):
            states, counts = shared.simulate(model, seed, bins)
            posterior = shared.decode(model, counts, sd.BPF(count, resample_threshold=None), seed)
            sizes.append(np.asarray(posterior.effective_sample_size))
            errors.append(((np.asarray(posterior.filtered_means) - states) ** 2).mean(axis=1))
        for name, values in {"size": sizes, "mse": errors}.items():
            found[name].append(
                np.add.reduceat(np.transpose(values), edges[:-1]) / np.diff(edges)[:, None]
            )
        found["stop"].append([np.argmax(np.r_[size, 0] < _DEPLETED) / 1e3 + 1e-3 for size in sizes])
    return found


def _needed(
    dims: tuple[int, ...], ladder: tuple[int, ...], seeds: int, bins: int
) -> shared.Numbers:
    """The first rung of the ladder that reaches the wanted ratio; 0 where none does."""
    data = [
        shared.simulate(sd.scenarios.independent_wells(max(dims)), seed, bins)
        for seed in range(seeds)
    ]
    well, grid = sd.scenarios.independent_wells(1), sd.GridFilter(161, (-3.2, 3.2))
    exact = [
        shared.decode(well, counts.T[..., None], grid).filtered_means[..., 0].T
        for _, counts in data
    ]
    needed = {name: np.zeros((len(dims), seeds), int) for name in _FILTERS}
    with progress_bar(len(_FILTERS) * len(dims), "Particles needed", True, "run") as bar:
        for name, kind in _FILTERS.items():
            for row, dim in enumerate(dims):
                model = sd.scenarios.independent_wells(dim)
                for seed, (states, counts) in enumerate(data):
                    allowed = _WANTED_RATIO * sd.metrics.mse(states[:, :dim], exact[seed][:, :dim])
                    # More dimensions need no fewer particles, so the search goes on from the last.
                    fewest = (needed[name][row - 1, seed] or np.inf) if row else 0
                    for count in (rung for rung in ladder if rung >= fewest):
                        means = shared.decode(
                            model, counts[:, :dim], kind(count), seed
                        ).filtered_means
                        if sd.metrics.mse(states[:, :dim], means) <= allowed:
                            needed[name][row, seed] = count
                            break
                bar.update()
    return {"dims": dims, "cap": ladder[-1], "particles": needed}


def run(quick: bool) -> tuple[Figure, shared.Numbers]:
    if quick:
        decay, needed = _decay((1, 4), 2, 500, 50), _needed((4,), (16,), 2, 500)
    else:
        decay = _decay((1, 2, 4, 8), 5, 6000, 1000)
        needed = _needed((10, 20, 40, 80), tuple(2**k for k in range(3, 12)), 2, 1500)
    figure = Figure(figsize=(11, 8), layout="constrained")
    (size, error), (stop, particles) = figure.subplots(2, 2)
    for row, dim in enumerate(decay["dims"]):
        shared.error_bars(size, decay["seconds"], decay["size"][row], f"{dim}-D")
        shared.error_bars(error, decay["seconds"], decay["mse"][row], f"{dim}-D")
    logs = {"xscale": "log", "xlabel": "time (s)", "title": "BPF without resampling"}
    size.set(**logs, yscale="log", ylabel="effective sample size")
    error.set(**logs, ylabel="MSE (dotted: one draw from the prior)")
    error.axhline(2, color="k", ls=":")
    dims = np.array(decay["dims"])
    shared.error_bars(stop, dims, decay["stop"], "measured")
    stop.plot(dims, np.mean(decay["stop"][0]) / dims, "k", label="1 / dimension")
    stop.set(
        yscale="log", xlabel="dimension", ylabel="seconds", title="Time to an effective size of 10"
    )
    shared.log_ticks(stop, decay["dims"])
    for name, counts in needed["particles"].items():
        wells, reached = np.array(needed["dims"]), (counts > 0).all(axis=1)
        colour = shared.COLOURS.get(name, "C4")
        shared.error_bars(particles, wells[reached], counts[reached], name, color=colour)
        particles.plot(wells[~reached], np.full(np.sum(~reached), needed["cap"]), "^", color=colour)
    title = f"Particles for an MSE ratio of {_WANTED_RATIO} (▲: more than this)"
    particles.set(yscale="log", xlabel="dimension", ylabel="particles", title=title)
    shared.log_ticks(particles, needed["dims"])
    for axes in figure.axes:
        axes.legend(fontsize="small")
    return figure, {"weight decay": decay, "particles needed": needed}
