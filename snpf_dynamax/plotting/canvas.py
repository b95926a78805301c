"""Making figures, putting a user's text on them, and writing them."""

from pathlib import Path

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from snpf_dynamax.core.files import PathLike, atomic_path

LEAST_TOP = 1.0  # Hz; so a unit that hardly fires shows no field


def axes_for(ax: Axes | None, size: tuple[float, float] = (4.5, 3.5)) -> Axes:
    """``ax``, or the axes of a new figure."""
    return Figure(figsize=size, layout="constrained").add_subplot() if ax is None else ax


def figure_of(axes: Axes) -> Figure:
    figure = axes.get_figure(root=True)
    assert figure is not None
    return figure


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def save(picture: Figure | FuncAnimation, path: PathLike) -> None:
    """Write a picture atomically.

    Args:
        picture: A figure or an animation.
        path: A figure is written as its suffix says, or as PNG. An animation is a GIF.

    Example:
        >>> import tempfile, snpf_dynamax as sd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sd.plotting.save(sd.plotting.plot_arena(sd.Disc()), f"{folder}/arena.png")
    """
    with atomic_path(path) as scratch:
        if isinstance(picture, FuncAnimation):
            picture.save(scratch, writer=PillowWriter(fps=15), dpi=70)
        else:
            picture.savefig(scratch, dpi=110, format=Path(path).suffix[1:] or "png")


def top_of(rates: ArrayLike) -> float:
    """Of the scale on which a unit's rates are drawn."""
    return float(np.nanmax(np.asarray(rates), initial=LEAST_TOP))
