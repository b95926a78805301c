"""A picture of one replay event."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snpf_dynamax.decoder.replay.event_decoder import ReplayEvent
from snpf_dynamax.decoder.replay.modes import MODES
from snpf_dynamax.decoder.replay.result import Replay
from snpf_dynamax.decoder.replay.route import Route
from snpf_dynamax.plotting.canvas import literal


def plot_replay(replay: Replay, index: int) -> Figure:
    """An event's spikes, its posterior and its modes and, in a plane, its path.

    Each spike is drawn at the place where its unit fires most, and is faint if it says little.

    Args:
        replay: From ``Decoder.replay``.
        index: The event's row.

    Returns:
        The figure.

    Example:
        >>> import snpf_dynamax as sd
        >>> decoder = sd.Decoder(progress=False).fit(sd.scenarios.track_recording())
        >>> len(sd.plotting.plot_replay(decoder.replay(sd.scenarios.track_rest()), 0).axes)
        3
    """
    event, route = replay.event(index), Route.from_event(replay, index)
    is_planar = event.places.shape[1] > 1
    figure = Figure(figsize=(10 if is_planar else 6, 6), layout="constrained")
    grid = figure.add_gridspec(3, 1 + is_planar, height_ratios=[2, 2, 1])
    raster = figure.add_subplot(grid[0, 0])
    posterior = figure.add_subplot(grid[1, 0], sharex=raster, sharey=raster)
    modes = figure.add_subplot(grid[2, 0], sharex=raster)
    start, label = replay.start[index], literal(route.label)
    milliseconds = 1e3 * (event.time - start)

    ticks = 1e3 * (event.spike_times - start), route.along[event.spike_places]
    darkness = np.clip(event.spike_weights, 0.15, 1)
    raster.scatter(*ticks, marker="|", c=darkness, cmap="Greys", vmin=0, vmax=1)
    raster.set(title="Spikes, at their units' fields", ylabel=label)
    half = 1e3 * (event.time[0] - start)
    edges = np.r_[milliseconds - half, milliseconds[-1] + half]
    density = route.density(event.mass)
    posterior.pcolormesh(
        edges,
        route.edges,
        density.T,
        cmap="Blues",
        vmin=0,
        vmax=np.quantile(density.max(axis=1), 0.7),
    )
    posterior.set(title="Posterior", ylabel=label, xlim=edges[[0, -1]])
    for axes in (raster, posterior):
        axes.tick_params(labelbottom=False)
    modes.plot(milliseconds, event.mode_probabilities, label=MODES)
    modes.set(xlabel=f"ms from {start:.3f} s", ylabel="probability", ylim=(-0.05, 1.05))
    figure.legend(loc="outside lower center", ncols=3)
    if is_planar:
        _draw_plane(
            figure.add_subplot(grid[:, 1]), event, milliseconds, replay._decoder.places.space.labels
        )
    figure.suptitle(f"Event {index}: {replay.kind[index]}, p = {replay.p_value[index]:.2g}")
    return figure


def _draw_plane(
    axes: Axes, event: ReplayEvent, milliseconds: Float[np.ndarray, " bins"], labels: list[str]
) -> None:
    axes.plot(*event.places.T[:2], ".", color="0.85", zorder=0)
    dots = axes.scatter(event.path[:, 0], event.path[:, 1], c=milliseconds, s=25)
    axes.set(aspect="equal", title="Path", xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    axes.figure.colorbar(dots, ax=axes, label="ms", shrink=0.6)
