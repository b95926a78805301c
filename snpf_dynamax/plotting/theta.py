"""A picture of the mean theta sweep."""

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from snpf_dynamax.decoder.theta.result import ThetaSweeps
from snpf_dynamax.plotting.canvas import literal


def plot_sweeps(sweeps: ThetaSweeps) -> Figure:
    """The mean posterior around the animal, and the mean sweep beside its control, for two cycles.

    Args:
        sweeps: From ``Decoder.sweeps``.

    Returns:
        The figure.

    Example:
        >>> import snpf_dynamax as sd
        >>> run = sd.scenarios.track_recording(theta_sweep=30.0)
        >>> len(sd.plotting.plot_sweeps(sd.Decoder(progress=False).fit(run).sweeps(run)).axes)
        3
    """
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    degrees = np.degrees(np.r_[sweeps.mean.phase, sweeps.mean.phase + 2 * np.pi])
    label = literal("ahead of the animal" + (f" ({sweeps.unit})" if sweeps.unit else ""))
    surplus = np.tile((sweeps.density - sweeps.density.mean(axis=0)).T, 2)
    mesh = left.pcolormesh(degrees, sweeps.offsets, surplus, cmap="RdBu_r", norm=CenteredNorm())
    figure.colorbar(mesh, ax=left, label="probability")
    left.axhline(0, color="0.3", linestyle=":")
    left.set(title="Posterior, less its mean over the cycle", ylabel=label)
    curves = {"spikes": (sweeps.mean, "C0"), "units shuffled": (sweeps.control, "0.5")}
    for name, (mean, colour) in curves.items():
        ahead, margin = np.tile(mean.ahead, 2), 1.96 * np.tile(mean.standard_error, 2)
        right.plot(degrees, ahead, color=colour, label=name)
        right.fill_between(degrees, ahead - margin, ahead + margin, color=colour, alpha=0.25, lw=0)
    right.set(title="Mean sweep", ylabel=label)
    figure.legend(loc="outside lower right", ncols=2)
    for axes in (left, right):
        axes.set(xlabel="theta phase (degrees)", xticks=np.arange(-180, 541, 180))
    figure.suptitle(literal(sweeps._sentence()), fontsize="medium")
    return figure
