"""The picture of ``snpf demo``."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from snpf_dynamax.evaluation.comparison import Comparison
from snpf_dynamax.plotting.timelines import plot_path

_BINS_PER_POINT = 20  # every bin's jitter would blacken the paths


def plot_demo(states: Float[np.ndarray, "bins 2"], comparison: Comparison, dt: float) -> Figure:
    """Each backend's path in the box, over the first one's estimate of x in time."""
    names = list(comparison.posteriors)
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    grid = figure.add_gridspec(2, len(names))
    for column, (name, posterior) in enumerate(comparison.posteriors.items()):
        axes = figure.add_subplot(grid[0, column])
        axes.plot(*states.T, "k", lw=0.8)
        axes.plot(*np.asarray(posterior.filtered_means)[::_BINS_PER_POINT, :2].T, lw=0.7)
        axes.set(title=name, aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), xlabel="x")
    figure.axes[0].set_ylabel("y")
    first, axes = comparison.posteriors[names[0]], figure.add_subplot(grid[1, :])
    time = dt * np.arange(len(states))
    plot_path(time, first.filtered_means, first.filtered_covariances, states, ax=axes)
    axes.set_ylabel(f"x, by {names[0]}")
    return figure
