"""Foraging in a box: the path and its spikes, the decoded paths, and the error sweeps."""

import numpy as np
from matplotlib.figure import Figure

import snpf_dynamax as sd
from snpf_dynamax.reproduction import shared

_SHOWN_NEURONS = (6, 12, 18)
_SHOWN_BINS = 10_000


def run(quick: bool) -> tuple[Figure, shared.Numbers]:
    seeds, bins = (2, 500) if quick else (5, 40_000)
    figure = Figure(figsize=(14, 11), layout="constrained")
    top, middle, bottom = figure.subfigures(3, 1, squeeze=False).flat
    model = sd.scenarios.foraging_box()
    states, counts = shared.simulate(model, 0, bins)
    path, raster = top.subplots(1, 2, width_ratios=(1, 3))
    path.plot(*states.T, color="0.6", lw=0.7)
    for neuron in _SHOWN_NEURONS:
        path.plot(*states[counts[:, neuron] > 0].T, ".", ms=4)
    path.set(aspect="equal", xlabel="x", ylabel="y", title="The path, and three cells' spikes")
    states, counts = states[:_SHOWN_BINS], counts[:_SHOWN_BINS]
    times, neurons = np.nonzero(counts)
    raster.plot(times * model.dt, neurons, "k|", ms=4)
    raster.set(xlabel="time (s)", ylabel="neuron", title="The spikes that are decoded below")
    backends = shared.paper_backends(quick)
    for axes, (name, backend) in zip(
        middle.subplots(1, 4, sharey=True), backends.items(), strict=True
    ):
        means = np.asarray(shared.decode(model, counts, backend).filtered_means)
        axes.plot(*states.T, "k", lw=0.8)
        axes.plot(*means[::10, :2].T, color=shared.COLOURS[name], lw=0.8)
        axes.plot([-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1], color="0.6", lw=1)
        axes.set(
            aspect="equal",
            title=f"{name} (true path in black)",
            xlabel="x",
            xlim=(-1.4, 1.4),
            ylim=(-1.4, 1.4),
        )
    sweeps: dict[str, tuple] = {
        "width": ((0.1, 0.2, 0.4), "field width", "Peak rate 80 Hz", {}),
        "peak_rate": ((5, 20, 80), "peak rate (Hz)", "Width 0.2", {}),
        "pull": ((2, 10, 50, 200), "pull to the centre", "Width 0.1", {"width": 0.1}),
    }
    numbers = {}
    for axes, (name, (values, label, title, fixed)) in zip(
        bottom.subplots(1, 3), sweeps.items(), strict=True
    ):
        numbers[name] = shared.sweep(
            sd.scenarios.foraging_box, name, values, quick, seeds, bins, **fixed
        )
        shared.draw_sweep(axes, numbers[name], label, title)
    return figure, numbers
