"""What the experiments have in common."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.random as jr
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

import snpf_dynamax as sd
from snpf_dynamax._progress import progress_bar

Numbers = dict[str, Any]
COLOURS = {"CalibratedNPF": "C0", "EKSPF": "C1", "BPF": "C2", "ADF": "C3"}


def paper_backends(quick: bool) -> dict[str, sd.Backend]:
    """The paper's three filters, whose sNPF is the EKSPF, and ours."""
    count = 50 if quick else 1000
    backends = sd.CalibratedNPF(count), sd.EKSPF(count), sd.BPF(count), sd.ADF()
    return {type(backend).__name__: backend for backend in backends}


def simulate(model: sd.PointProcessSSM, seed: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that the neurons see, and the counts."""
    states, counts = model.sample(model.initialize()[0], jr.key(seed), bins)
    return np.asarray(states)[:, : model.intensity.dim], np.asarray(counts)


def decode(
    model: sd.PointProcessSSM, counts: Any, backend: sd.Backend, seed: int = 0
) -> sd.Posterior:
    key = jr.key(1000 + seed)
    return model.filter(model.initialize()[0], counts, backend=backend, key=key, progress=False)


def sweep(
    scenario: Callable[..., sd.PointProcessSSM],
    name: str,
    values: Sequence[float],
    quick: bool,
    seeds: int,
    bins: int,
    **fixed: float,
) -> Numbers:
    """Each backend's MSE, as ``(values, seeds)``, while one argument of a scenario varies."""
    backends = paper_backends(quick)
    errors = {label: np.zeros((len(values), seeds)) for label in backends}
    with progress_bar(len(values) * seeds, f"{scenario.__name__}, {name}", True, "run") as bar:
        for row, seed in np.ndindex(len(values), seeds):
            model = scenario(**{name: values[row]}, **fixed)
            states, counts = simulate(model, seed, bins)
            for label, backend in backends.items():
                means = decode(model, counts, backend, seed).filtered_means
                errors[label][row, seed] = sd.metrics.mse(states, means)
            bar.update()
    return {"values": list(values), "mse": errors}


def error_bars(axes: Axes, x: Any, by_seed: Any, label: str, **style: Any) -> None:
    """The mean over the last axis, with its standard error."""
    values = np.asarray(by_seed, float)
    error = values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])
    style = {"color": COLOURS.get(label), "marker": "o", "ms": 3, "capsize": 2} | style
    axes.errorbar(x, values.mean(axis=-1), error, label=label, **style)


def shade(share: float) -> Any:
    """A colour from an ordered scale that no backend uses."""
    return colormaps["magma"](0.85 - share)


def log_ticks(axes: Axes, values: Sequence[float]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(values, [f"{value:g}" for value in values])
    axes.set_xticks([], minor=True)


def draw_sweep(axes: Axes, found: Numbers, label: str, title: str) -> None:
    span = found["values"][-1] / found["values"][0]
    for place, (name, errors) in enumerate(found["mse"].items()):
        aside = span ** (0.012 * (place - 1.5))  # or equal filters would hide each other
        error_bars(axes, aside * np.array(found["values"]), errors, name, lw=1, ms=4)
    log_ticks(axes, found["values"])
    axes.set(xlabel=label, ylabel="MSE", title=title, ylim=0)
    axes.legend(fontsize="small")
