"""The supplement's figure: the posterior variance of each filter, around spikes and on average."""

import numpy as np
from matplotlib.figure import Figure

import snpf_dynamax as sd
from snpf_dynamax.reproduction import shared

_SHOWN = slice(1000, 3000)


def run(quick: bool) -> tuple[Figure, shared.Numbers]:
    seeds, bins, shown = (2, 500, slice(None)) if quick else (5, 40_000, _SHOWN)
    figure = Figure(figsize=(12, 7), layout="constrained")
    scenarios = {"OU": sd.scenarios.place_cells_1d(), "double well": sd.scenarios.double_well_1d()}
    rows, numbers = figure.subplots(2, 2, width_ratios=(2.5, 1)), {}
    for (trace, average), (label, model) in zip(rows, scenarios.items(), strict=True):
        backends, time = shared.paper_backends(quick), model.dt * np.arange(bins)[shown]
        ratios = numbers[label] = {name: np.zeros(seeds) for name in backends}
        for seed in range(seeds):
            counts = shared.simulate(model, seed, bins)[1]
            exact = shared.decode(model, counts, sd.GridFilter()).filtered_covariances[:, 0, 0]
            for name, backend in backends.items():
                variances = shared.decode(model, counts, backend, seed).filtered_covariances[
                    :, 0, 0
                ]
                ratios[name][seed] = variances.mean() / exact.mean()
                if seed == 0:
                    trace.plot(time, variances[shown], color=shared.COLOURS[name], lw=1, label=name)
            if seed == 0:
                spikes = time[counts[shown].any(axis=1)]
                trace.plot(time, exact[shown], "k:", label="exact")
                trace.plot(spikes, np.zeros_like(spikes), "k|", label="spikes")
        trace.set(xlabel="time (s)", ylabel="posterior variance", title=label)
        trace.margins(y=0.15)
        trace.legend(ncols=6, fontsize="small", loc="upper center")
        for name in backends:
            shared.error_bars(average, [name], ratios[name][None], name, ms=6)
        average.axhline(1, color="k", ls=":")
        average.set(ylabel="mean variance / exact", ylim=(0, 1.2), xlim=(-0.6, len(backends) - 0.4))
        average.tick_params(axis="x", labelsize="small")
    return figure, numbers
