"""Pictures of checks and of comparisons."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snpf_dynamax.plotting.canvas import axes_for, figure_of, literal

if TYPE_CHECKING:
    from snpf_dynamax.bayes.checks import ParameterCheck  # importing it needs numpyro
    from snpf_dynamax.evaluation.comparison import Comparison
    from snpf_dynamax.evaluation.spike_fit import TimeRescaling

_VERDICT_COLOURS = {"agrees": "C2", "disagrees": "C3", "inconclusive": "C7"}


def plot_time_rescaling(test: "TimeRescaling", ax: Axes | None = None) -> Figure:
    """The rescaled intervals' departure from uniform, inside the test's 95% band if all is well.

    Args:
        test: From ``metrics.time_rescaling``.
        ax: Where to draw. By default, a new figure.

    Returns:
        The figure.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> test = sd.metrics.time_rescaling(np.ones((50, 1)), np.full((50, 1), 10.0), dt=0.1)
        >>> sd.plotting.plot_time_rescaling(test).axes[0].get_xlabel()
        'uniform quantile'
    """
    axes, count = axes_for(ax), len(test.uniforms)
    expected = (np.arange(count) + 0.5) / count
    axes.axhspan(-1.36 / count**0.5, 1.36 / count**0.5, color="0.9", label="95% band")
    axes.plot(expected, test.uniforms - expected, label=f"p = {test.p_value:.2g}")
    axes.set(xlabel="uniform quantile", ylabel="rescaled interval's quantile minus it")
    axes.legend()
    return figure_of(axes)


def plot_parameter_check(check: "ParameterCheck", ax: Axes | None = None) -> Figure:
    """Each estimate against its credible interval, in posterior standard deviations.

    Args:
        check: From ``bayes.check_params``.
        ax: Where to draw. By default, a new figure.

    Returns:
        The figure.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> draws = np.random.default_rng(0).normal(1, 0.1, (2, 500))
        >>> params, _ = sd.scenarios.place_cells_1d().initialize()
        >>> check = sd.bayes.judge(params, sd.bayes.Chains({"dynamics.tau": draws}))
        >>> sd.plotting.plot_parameter_check(check).axes[0].get_yticklabels()[0].get_text()
        'dynamics.tau: agrees'
    """
    axes = axes_for(ax, (6.5, 1.4 + 0.3 * len(check.rows)))
    for place, row in enumerate(check.rows):
        values = np.array([row.low, row.high, row.estimate])
        low, high, estimate = (values - row.mean) / (row.sd or 1)
        axes.plot([low, high], [place, place], color="0.75", lw=6)
        axes.plot(estimate, place, "o", color=_VERDICT_COLOURS[row.verdict])
    axes.set_yticks(range(len(check.rows)), [literal(f"{r.name}: {r.verdict}") for r in check.rows])
    axes.set(
        xlabel="posterior standard deviations from the mean", ylim=(len(check.rows) - 0.5, -0.5)
    )
    axes.set_title(f"Estimates and {check.level:.0%} credible intervals", fontsize="medium")
    return figure_of(axes)


def plot_comparison(comparison: "Comparison") -> Figure:
    """Each backend's error, coverage, log likelihood and time.

    Args:
        comparison: From ``compare``.

    Returns:
        The figure.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> model, zeros = sd.scenarios.place_cells_1d(), np.zeros((50, 10))
        >>> found = sd.compare(model, model.initialize()[0], zeros[:, :1], zeros, {"ADF": sd.ADF()})
        >>> len(sd.plotting.plot_comparison(found).axes)
        4
    """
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
        axes.set_yticks(range(len(rows)), [literal(row.backend) for row in rows])
        axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=5)
    figure.axes[1].axvline(0.95, color="k", ls=":")
    return figure
