"""The curse of dimensionality: how weights decay, and how many particles each filter needs."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import snpf_dynamax as sd
from snpf_dynamax._progress import progress_bar
from snpf_dynamax.reproduction import shared
from snpf_dynamax.reproduction.shared import Numbers

_DT = 1e-3
_WANTED_RATIO = 1.25
_DEPLETED = 10
_LADDER = tuple(round(2 ** (half / 2)) for half in range(4, 25))  # 4 to 4096
_FILTERS: dict[str, Callable[[int], sd.Backend]] = {
    "BPF": sd.BPF,
    "EKSPF": sd.EKSPF,
    "CalibratedNPF": sd.CalibratedNPF,
    "BPF, localised": partial(sd.BPF, localize=True),
    "CalibratedNPF, localised": partial(sd.CalibratedNPF, localize=True),
}


def _decay(dims: Sequence[int], seeds: int, bins: int, count: int) -> Numbers:
    """Without resampling: the effective size and the error over time, and the time to deplete."""
    edges = np.unique(np.geomspace(1, bins + 1, 16).round().astype(int)) - 1

    def in_spans(values: list[np.ndarray]) -> np.ndarray:
        return np.add.reduceat(np.transpose(values), edges[:-1]) / np.diff(edges)[:, None]

    found: Numbers = {name: [] for name in ("size", "mse", "calibrated mse", "stop")}
    for dim in dims:
        rates = sd.LogLinear(np.eye(dim), np.log(10))
        model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), rates, _DT)
        sizes, errors, calibrated_errors = [], [], []
        for seed in range(seeds):
            states, counts = shared.simulate(model, seed, bins)
            weighted = shared.decode(model, counts, sd.BPF(count, resample_threshold=None), seed)
            calibrated = shared.decode(model, counts, sd.CalibratedNPF(count), seed)
            sizes.append(np.asarray(weighted.effective_sample_size))
            errors.append(np.mean((states - np.asarray(weighted.filtered_means)) ** 2, axis=1))
            calibrated_errors.append(sd.metrics.mse(states, calibrated.filtered_means))
        found["size"].append(in_spans(sizes))
        found["mse"].append(in_spans(errors))
        found["calibrated mse"].append(calibrated_errors)
        found["stop"].append([_DT * (1 + np.argmax(np.r_[size, 0] < _DEPLETED)) for size in sizes])
    return found | {"dims": dims, "seconds": _DT * edges[1:], "particles": count}


def fewest_that_suffice(suffices: Callable[[int], bool], ladder: Sequence[int], start: int) -> int:
    """Walk the ladder from rung ``start``. The result is a rung, or ``len(ladder)`` for none."""
    rung = min(start, len(ladder) - 1)
    if suffices(ladder[rung]):
        while rung > 0 and suffices(ladder[rung - 1]):
            rung -= 1
        return rung
    return next((up for up in range(rung + 1, len(ladder)) if suffices(ladder[up])), len(ladder))


def _needed(dims: Sequence[int], ladder: Sequence[int], seeds: int, bins: int) -> Numbers:
    """The fewest particles that reach the wanted ratio; 0 where even the cap does not."""
    wells = sd.scenarios.independent_wells
    simulations = [shared.simulate(wells(dims[-1]), seed, bins) for seed in range(seeds)]
    states, counts = zip(*simulations, strict=True)
    # The wells are independent, so a grid solves each one as a trial of its own.
    solve = partial(shared.decode, wells(1), backend=sd.GridFilter(161, (-3.2, 3.2)))
    exact = [solve(trial.T[..., None]).filtered_means[..., 0].T for trial in counts]

    def suffices(name: str, dim: int, seed: int, count: int) -> bool:
        found = shared.decode(wells(dim), counts[seed][:, :dim], _FILTERS[name](count), seed)
        error = partial(sd.metrics.mse, states[seed][:, :dim])
        return bool(error(found.filtered_means) <= _WANTED_RATIO * error(exact[seed][:, :dim]))

    needed = {name: np.zeros((len(dims), seeds), int) for name in _FILTERS}
    with progress_bar(len(_FILTERS) * len(dims) * seeds, "Particles needed", True, "run") as bar:
        for name, table in needed.items():
            rung = 0
            for (row, dim), seed in product(enumerate(dims), range(seeds)):
                rung = fewest_that_suffice(partial(suffices, name, dim, seed), ladder, rung)
                table[row, seed] = (*ladder, 0)[rung]
                bar.update()
    return {"dims": dims, "cap": ladder[-1], "particles": needed}


def _draw_decay(size: Axes, error: Axes, stop: Axes, decay: Numbers) -> None:
    dims, seconds = np.array(decay["dims"]), decay["seconds"]
    for row, dim in enumerate(dims):
        colour = shared.shade(row / len(dims))
        shared.error_bars(size, seconds, decay["size"][row], f"{dim}-D", color=colour)
        shared.error_bars(error, seconds, decay["mse"][row], f"{dim}-D", color=colour)
    levels = {size: decay["particles"], error: np.mean(decay["calibrated mse"])}
    for axes, level in levels.items():
        axes.axhline(level, color=shared.COLOURS["CalibratedNPF"], ls="--", label="CalibratedNPF")
    error.axhline(2, color="k", ls=":", label="one draw from the prior")
    logs = {"xscale": "log", "xlabel": "time (s)", "title": "BPF without resampling"}
    size.set(**logs, yscale="log", ylabel="effective sample size")
    error.set(**logs, ylabel="MSE", ylim=(0, 2.7))
    shared.error_bars(stop, dims, decay["stop"], "BPF")
    stop.plot(dims, np.mean(decay["stop"][0]) / dims, "k", label="1 / dimension")
    title = f"Time to an effective size of {_DEPLETED}"
    stop.set(yscale="log", xlabel="dimension", ylabel="seconds", title=title)
    shared.log_ticks(stop, decay["dims"])


def _draw_needed(axes: Axes, needed: Numbers) -> None:
    dims, cap = np.array(needed["dims"]), needed["cap"]
    for name, counts in needed["particles"].items():
        reached, colour = (counts > 0).all(axis=1), shared.COLOURS[name.partition(",")[0]]
        style = "--" if "localised" in name else "-"
        shared.error_bars(axes, dims[reached], counts[reached], name, color=colour, ls=style)
        at_least = np.where(counts > 0, counts, cap).mean(axis=1)
        axes.plot(dims[~reached], at_least[~reached], "^", color=colour)
    title = f"Particles for an MSE ratio of {_WANTED_RATIO} (▲: a lower bound)"
    axes.set(yscale="log", xlabel="dimension", ylabel="particles", title=title, ylim=(2, 8 * cap))
    shared.log_ticks(axes, needed["dims"])


def run(quick: bool) -> tuple[Figure, Numbers]:
    if quick:
        decay, needed = _decay((1, 4), 2, 500, 50), _needed((4,), (16,), 2, 500)
    else:
        decay = _decay((1, 2, 4, 8, 16), 20, 8000, 1000)
        needed = _needed((5, 10, 20, 40, 80), _LADDER, 3, 4000)
    figure = Figure(figsize=(11, 8), layout="constrained")
    (size, error), (stop, particles) = figure.subplots(2, 2)
    _draw_decay(size, error, stop, decay)
    _draw_needed(particles, needed)
    for axes in (size, stop):
        axes.legend(fontsize="small")
    for axes in (error, particles):
        axes.legend(fontsize="small", ncols=3, loc="upper center")
    return figure, {"weight decay": decay, "particles needed": needed}
