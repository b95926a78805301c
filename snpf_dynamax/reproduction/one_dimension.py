"""Place cells on a line: the fields, the ML decoder, tracking, and error against tuning."""

import numpy as np
from matplotlib.figure import Figure

import snpf_dynamax as sd
from snpf_dynamax.reproduction import shared

_WINDOWS = (0.01, 0.03, 0.1, 0.2, 0.4, 1.0, 3.0)
_SCENARIOS = {"OU": sd.scenarios.place_cells_1d, "double well": sd.scenarios.double_well_1d}


def _against_window(quick: bool, seeds: int, bins: int) -> shared.Numbers:
    model, backends = sd.scenarios.place_cells_1d(), shared.paper_backends(quick)
    params, by_seed = model.initialize()[0], []
    for seed in range(seeds):
        states, counts = shared.simulate(model, seed, bins)
        paths = [model.decode_ml(params, counts, window) for window in _WINDOWS]
        paths += [
            shared.decode(model, counts, backends[x], seed).filtered_means
            for x in ("EKSPF", "CalibratedNPF")
        ]
        by_seed.append([sd.metrics.mse(states, path) for path in paths])
    errors = np.transpose(by_seed)
    return {
        "windows": _WINDOWS,
        "ML": errors[:-2],
        "EKSPF": errors[-2],
        "CalibratedNPF": errors[-1],
    }


def run(quick: bool) -> tuple[Figure, shared.Numbers]:
    seeds, bins = (2, 500) if quick else (5, 40_000)
    figure = Figure(figsize=(14, 13), layout="constrained")
    top, *rows = figure.subfigures(3, 1, squeeze=False, height_ratios=(1, 2, 2)).flat
    fields, windows = top.subplots(1, 2)
    model, x = sd.scenarios.place_cells_1d(), np.linspace(-4, 4, 500)
    log_rates = model.intensity.log_rates(model.initialize()[0].emissions, x[None], None)  # type: ignore[arg-type]
    fields.plot(x, np.exp(log_rates).T)
    fields.set(xlabel="x", ylabel="rate (Hz)", title="Place fields")
    numbers = {"ML window": _against_window(quick, seeds, bins)}
    shared.error_bars(windows, _WINDOWS, numbers["ML window"]["ML"], "ML", color="k")
    for name, style in {"EKSPF": "-", "CalibratedNPF": "--"}.items():
        level = numbers["ML window"][name].mean()
        windows.axhline(level, color=shared.COLOURS[name], ls=style, label=name)
    shared.log_ticks(windows, _WINDOWS)
    windows.set(xlabel="window (s)", ylabel="MSE", title="The ML decoder against filters", ylim=0)
    windows.legend()
    for row, (label, scenario) in zip(rows, _SCENARIOS.items(), strict=True):
        backends, model = shared.paper_backends(quick), scenario()
        panels = row.subplot_mosaic([list(backends), ["width"] * 2 + ["peak_rate"] * 2])
        states, counts = (part[:3000] for part in shared.simulate(model, 0, bins))
        for name, backend in backends.items():
            found, time = shared.decode(model, counts, backend), model.dt * np.arange(len(counts))
            sd.plotting.plot_path(
                time, found.filtered_means, found.filtered_covariances, states, ax=panels[name]
            )
            panels[name].set(title=f"{label}: {name}", ylabel="x", ylim=(-2.5, 3.3))
            panels[name].legend(ncols=3, fontsize="x-small", loc="upper right")
        sweeps = {
            "width": ((0.1, 0.2, 0.4, 0.8), "field width"),
            "peak_rate": ((2, 5, 20, 80), "peak rate (Hz)"),
        }
        for name, (values, axis_label) in sweeps.items():
            numbers[f"{label}, {name}"] = shared.sweep(scenario, name, values, quick, seeds, bins)
            shared.draw_sweep(panels[name], numbers[f"{label}, {name}"], axis_label, label)
    return figure, numbers
