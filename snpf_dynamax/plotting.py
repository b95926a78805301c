"""Pictures of recordings, decoded paths and checks.

Each function returns a Matplotlib figure, and draws into ``ax`` if given one. Nothing here touches
pyplot's state, so it is safe without a screen.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax import metrics
from snpf_dynamax._files import PathLike, atomic_path

if TYPE_CHECKING:
    from snpf_dynamax.comparison import Comparison
    from snpf_dynamax.decoder import Decoder
    from snpf_dynamax.decoding.result import Decoded
    from snpf_dynamax.inference.posterior import Posterior
    from snpf_dynamax.learning.checks import ParameterCheck
    from snpf_dynamax.models.arenas import Arena
    from snpf_dynamax.recordings.recording import Recording

__all__ = [
    "animate_particles",
    "plot_arena",
    "plot_calibration",
    "plot_comparison",
    "plot_decoded",
    "plot_errors",
    "plot_parameter_check",
    "plot_path",
    "plot_raster",
    "plot_rate_maps",
    "plot_time_rescaling",
    "save",
]

_MAX_PANELS = 64
_MAX_FRAMES = 200
_VERDICT_COLOURS = {"agrees": "C2", "disagrees": "C3", "inconclusive": "C7"}


def _axes(ax: Axes | None, size: tuple[float, float] = (4.5, 3.5)) -> Any:
    return Figure(figsize=size, layout="constrained").subplots() if ax is None else ax


def _literal(text: Any) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def save(picture: Figure | FuncAnimation, path: PathLike) -> None:
    """Write a figure (as its suffix says, or PNG) or an animation (as GIF), atomically."""
    with atomic_path(path) as scratch:
        if isinstance(picture, FuncAnimation):
            picture.save(scratch, writer=PillowWriter(fps=15), dpi=70)
        else:
            picture.savefig(scratch, dpi=110, format=Path(path).suffix[1:] or "png")


def _broken_at_wraps(values: NDArray, period: float) -> NDArray:
    if not period:
        return values
    return np.where(np.abs(np.diff(values, prepend=values[0])) > period / 2, np.nan, values)


def plot_path(
    time: ArrayLike,
    means: ArrayLike,
    covariances: ArrayLike,
    tracked: ArrayLike | None = None,
    coordinate: int = 0,
    *,
    period: float = 0.0,
    ax: Axes | None = None,
) -> Figure:
    """One coordinate's estimate and 95% band, over the tracked path. An angle has a ``period``."""
    axes = _axes(ax, (9, 2.8))
    mean = _broken_at_wraps(np.asarray(means)[:, coordinate], period)
    band = 1.96 * np.sqrt(np.asarray(covariances)[:, coordinate, coordinate])
    axes.fill_between(time, mean - band, mean + band, alpha=0.25, lw=0, label="95% interval")
    axes.plot(time, mean, lw=1.2, label="decoded", zorder=3)
    if tracked is not None:
        truth = _broken_at_wraps(np.asarray(tracked)[:, coordinate], period)
        axes.plot(time, truth, "k", lw=0.8, label="tracked")
    axes.set(xlabel="time (s)", ylabel=f"coordinate {coordinate}")
    axes.margins(x=0, y=0.15)
    axes.legend(ncols=3, loc="upper right", fontsize="small")
    return axes.figure


def plot_errors(errors: ArrayLike, ax: Axes | None = None) -> Figure:
    """The distribution of the distance from the tracked value, from ``(bins, dim)`` errors."""
    axes, distances = _axes(ax), np.linalg.norm(np.asarray(errors), axis=1)
    distances = distances[np.isfinite(distances)]
    axes.hist(distances, 50)
    axes.axvline(np.median(distances), color="k", label=f"median {np.median(distances):.3g}")
    axes.set(xlabel="error", ylabel="bins")
    axes.legend()
    return axes.figure


def plot_calibration(errors: ArrayLike, covariances: ArrayLike, ax: Axes | None = None) -> Figure:
    """How often each interval holds the tracked value. Below the diagonal is overconfident."""
    axes, levels = _axes(ax), np.linspace(0.02, 0.99, 30)
    zeros = np.zeros(np.shape(errors))
    axes.plot([0, 1], [0, 1], "k:", label="ideal")
    axes.plot(
        levels, [metrics.coverage(errors, zeros, covariances, x) for x in levels], label="measured"
    )
    axes.set(xlabel="stated probability", ylabel="share inside the interval")
    axes.legend()
    return axes.figure


def plot_decoded(result: "Decoded", smoothed: bool = False, seconds: float = 120.0) -> Figure:
    """The first ``seconds`` of a decoded path, then the errors and calibration of all of it."""
    means, covariances = result.estimate(smoothed)
    scored = result.tracked is not None and bool(np.isfinite(result.tracked).any())
    dim, shown = min(means.shape[1], 4), result.time <= result.time[0] + seconds
    figure = Figure(figsize=(10, 2.4 * (dim + scored) + 0.4), layout="constrained")
    grid = figure.add_gridspec(dim + scored, 2)
    tracked = None if result.tracked is None else result.tracked[shown]
    for axis in range(dim):
        path = result.time[shown], means[shown], covariances[shown], tracked
        plot_path(*path, axis, period=result.period, ax=figure.add_subplot(grid[axis, :]))
    if scored:
        plot_errors(result.errors(smoothed), figure.add_subplot(grid[-1, 0]))
        plot_calibration(result.errors(smoothed), covariances, figure.add_subplot(grid[-1, 1]))
    figure.suptitle("Smoothed estimate" if smoothed else "Causal estimate")
    return figure


def plot_raster(recording: "Recording", seconds: float = 30.0, ax: Axes | None = None) -> Figure:
    """The spikes of the recording's first ``seconds``."""
    axes, times, names = _axes(ax, (9, 4)), recording.spike_times, recording.unit_names
    shown = (times >= recording.start) & (times < recording.start + seconds)
    row_of = {name: row for row, name in enumerate(names)}
    axes.plot(times[shown], [row_of[name] for name in recording.spike_units[shown]], "k|", ms=3)
    step = -(-len(names) // 20)
    axes.set_yticks(range(0, len(names), step), map(_literal, names[::step]), fontsize="small")
    axes.set(xlabel="time (s)", ylabel="unit")
    return axes.figure


def _mesh(arena: "Arena", size: int) -> tuple[list[NDArray], NDArray]:
    axes = [np.linspace(low, high, size) for low, high in zip(*arena.bounds(), strict=True)]
    return axes, np.reshape(np.meshgrid(*axes), (arena.dim, -1))


def plot_arena(arena: "Arena", ax: Axes | None = None) -> Figure:
    """A two-dimensional arena: white inside, and grey outside."""
    if arena.dim != 2:
        raise ValueError(f"the arena has {arena.dim} dimensions; only two can be drawn")
    axes, ((x, y), points) = _axes(ax, (4, 4)), _mesh(arena, 200)
    inside = np.asarray(arena.contains(points)).reshape(200, 200)  # type: ignore[arg-type]
    axes.imshow(inside, "gray", vmin=-3, vmax=1, origin="lower", extent=(x[0], x[-1], y[0], y[-1]))
    axes.set(xlabel="x", ylabel="y")
    return axes.figure


def plot_rate_maps(decoder: "Decoder", units: Sequence[str] | None = None) -> Figure:
    """The rates at rest of the named units, or of the first 64. Titles give the peak."""
    model, names = decoder.model, list(decoder.unit_names)
    arena, shown = model.dynamics.arena, [str(unit) for unit in units or names][:_MAX_PANELS]
    if arena is None or arena.dim > 2:
        raise ValueError("this decoder has no rate maps in one or two dimensions")
    if unknown := set(shown) - set(names):
        raise ValueError(f"the decoder has no units {sorted(unknown)}; see its unit_names")
    grid, points = _mesh(arena, 80)
    states: Any = np.pad(points, ((0, model.state_dim - arena.dim), (0, 0)))
    rates = np.exp(model.intensity.log_rates(decoder.params.emissions, states, None))
    rates = np.where(arena.contains(states[: arena.dim]), rates, np.nan)
    columns = int(np.ceil(np.sqrt(1.5 * len(shown))))
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(1.6 * columns, 1.5 * rows), layout="constrained")
    for place, name in enumerate(shown, 1):
        axes, rate = figure.add_subplot(rows, columns, place), rates[names.index(name)]
        if arena.dim == 1:
            axes.plot(grid[0], rate)
            axes.set(ylim=0, yticks=[])
        else:
            axes.pcolormesh(*grid, rate.reshape(80, 80), vmin=0)
            axes.set(aspect="equal", xticks=[], yticks=[])
        axes.set_title(f"{_literal(name)}: {np.nanmax(rate):.2g} Hz", fontsize="small")
    return figure


def animate_particles(
    posterior: "Posterior", arena: "Arena", tracked: ArrayLike | None = None
) -> FuncAnimation:
    """The particles in a two-dimensional arena, in up to 200 frames. Write it with ``save``."""
    if posterior.particles is None or posterior.weights is None:
        raise ValueError("the posterior has no particles; pass keep_particles=True to filter")
    particles, weights = np.asarray(posterior.particles), np.asarray(posterior.weights)
    axes = plot_arena(arena).axes[0]
    cloud = axes.scatter([], [], alpha=0.4, lw=0, label="particles")
    (animal,) = axes.plot([], [], "k+", ms=12, label="tracked")
    axes.legend(loc="upper right", fontsize="small")

    def draw(index: int) -> list:
        cloud.set_offsets(particles[index, :, :2])
        cloud.set_sizes(8 * len(weights[index]) * weights[index])
        if tracked is not None:
            animal.set_data(*np.asarray(tracked)[index, :2, None])
        axes.set_title(f"bin {index}")
        return [cloud, animal]

    frames = range(0, len(particles), -(-len(particles) // _MAX_FRAMES))
    return FuncAnimation(axes.figure, draw, frames, interval=66)  # type: ignore[arg-type]


def plot_time_rescaling(test: metrics.TimeRescaling, ax: Axes | None = None) -> Figure:
    """The rescaled intervals' departure from uniform, inside the test's 95% band if all is well."""
    axes, count = _axes(ax), len(test.uniforms)
    expected = (np.arange(count) + 0.5) / count
    axes.axhspan(-1.36 / count**0.5, 1.36 / count**0.5, color="0.9", label="95% band")
    axes.plot(expected, test.uniforms - expected, label=f"p = {test.p_value:.2g}")
    axes.set(xlabel="uniform quantile", ylabel="rescaled interval's quantile minus it")
    axes.legend()
    return axes.figure


def plot_parameter_check(check: "ParameterCheck", ax: Axes | None = None) -> Figure:
    """Each estimate against its credible interval, in posterior standard deviations."""
    axes = _axes(ax, (6.5, 1.4 + 0.3 * len(check.rows)))
    for place, row in enumerate(check.rows):
        low, high, estimate = (np.array([row.low, row.high, row.estimate]) - row.mean) / (
            row.sd or 1
        )
        axes.plot([low, high], [place, place], color="0.75", lw=6)
        axes.plot(estimate, place, "o", color=_VERDICT_COLOURS[row.verdict])
    axes.set_yticks(
        range(len(check.rows)), [_literal(f"{r.name}: {r.verdict}") for r in check.rows]
    )
    axes.set(
        xlabel="posterior standard deviations from the mean", ylim=(len(check.rows) - 0.5, -0.5)
    )
    axes.set_title(f"Estimates and {check.level:.0%} credible intervals", fontsize="medium")
    return axes.figure


def plot_comparison(comparison: "Comparison") -> Figure:
    """Each backend's error, coverage, log likelihood and time."""
    rows = comparison.rows
    figure = Figure(figsize=(11, 1.3 + 0.35 * len(rows)), layout="constrained")
    best = max(row.log_likelihood for row in rows)
    panels = {
        "mean squared error": [row.mse for row in rows],
        "coverage (dotted: 0.95)": [row.coverage for row in rows],
        "log likelihood below the best": [best - row.log_likelihood for row in rows],
        "microseconds per bin": [row.us_per_bin for row in rows],
    }
    for axes, (label, values) in zip(
        figure.subplots(1, 4, sharey=True), panels.items(), strict=True
    ):
        axes.barh(range(len(rows)), values)
        axes.set_yticks(range(len(rows)), [_literal(row.backend) for row in rows])
        axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=5)
    figure.axes[1].axvline(0.95, color="k", ls=":")
    return figure
