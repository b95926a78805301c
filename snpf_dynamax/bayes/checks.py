"""Judging learned params against MCMC, under one prior or several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from snpf_dynamax.bayes.priors import Priors
from snpf_dynamax.bayes.sampling import Chains, SamplingOptions, run_mcmc
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.printing import describe, format_table
from snpf_dynamax.core.types import Params, Props
from snpf_dynamax.inference.data import Emissions, PerBin
from snpf_dynamax.learning.space import named_leaves
from snpf_dynamax.ssm import PointProcessSSM

if TYPE_CHECKING:
    import arviz

MAX_R_HAT = 1.05  # the chains' means then differ by under a third of a deviation
MIN_EFFECTIVE_SAMPLES = 100  # a mean is then known to a tenth of a deviation
MAX_DIVERGENCES = 0.01  # of the transitions; more hint at a region that the chains cannot enter


class _CheckOptions(SamplingOptions, total=False):
    priors: Priors | None


class _ComparisonOptions(SamplingOptions, total=False):
    inputs: PerBin
    level: float


class ParameterRow(NamedTuple):
    """One number of a leaf beside its posterior."""

    name: str
    estimate: float
    mean: float
    sd: float
    low: float
    high: float
    r_hat: float
    ess: float
    verdict: str


@dataclass(frozen=True)
class ParameterCheck:
    """Estimates beside their posteriors. Print it for a table; see ``plot_parameter_check``.

    Attributes:
        rows: For each number: its name, the estimate, the posterior's mean, sd and interval, R-hat,
            the effective sample size and a verdict.
        chains: The draws.
        level: The probability of the intervals.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> params, _ = sd.scenarios.place_cells_1d().initialize()  # its tau is 1
        >>> draws = np.random.default_rng(0).normal(2, 0.1, (2, 500))
        >>> chains = sd.bayes.Chains({"dynamics.tau": draws})
        >>> sd.bayes.judge(params, chains)
        ParameterCheck(verdict='disagrees', numbers=1, level=0.99)
    """

    rows: list[ParameterRow]
    chains: Chains
    level: float

    @property
    def verdict(self) -> str:
        """``"agrees"``, ``"disagrees"``, or ``"inconclusive"`` if the chains did not converge."""
        found = {row.verdict for row in self.rows}
        if "inconclusive" in found:
            return "inconclusive"
        return "disagrees" if "disagrees" in found else "agrees"

    def to_arviz(self) -> "arviz.InferenceData":
        """Hand the chains to arviz.

        Returns:
            What ``Chains.to_arviz`` does.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> params, _ = sd.scenarios.place_cells_1d().initialize()  # its tau is 1
            >>> draws = np.random.default_rng(0).normal(2, 0.1, (2, 500))
            >>> chains = sd.bayes.Chains({"dynamics.tau": draws})
            >>> sd.bayes.judge(params, chains).to_arviz().posterior["dynamics.tau"].shape
            (2, 500)
        """
        return self.chains.to_arviz()

    def __repr__(self) -> str:
        summary = {"verdict": self.verdict, "numbers": len(self.rows), "level": self.level}
        return describe("ParameterCheck", summary)

    def __str__(self) -> str:
        table = format_table(ParameterRow._fields, self.rows)
        return f"{table}\n{self.level:.0%} credible intervals. Verdict: {self.verdict}"


def judge(params: Params, chains: Chains, level: float = 0.99) -> ParameterCheck:
    """Set ``params`` beside chains that were already run.

    An estimate agrees if it lies in the central ``level`` interval. Every verdict is inconclusive
    if any R-hat reaches 1.05, any effective sample size is under 100, more than 1% of transitions
    diverged, or there is one chain.

    Args:
        params: The estimates.
        chains: From ``run_mcmc``.
        level: The probability of the intervals.

    Returns:
        A verdict on each number.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> params, _ = sd.scenarios.place_cells_1d().initialize()  # its tau is 1
        >>> draws = np.random.default_rng(0).normal(2, 0.1, (2, 500))
        >>> chains = sd.bayes.Chains({"dynamics.tau": draws})
        >>> sd.bayes.judge(params, chains).verdict
        'disagrees'

    References:
        Gelman and Rubin (1992), Inference from iterative simulation using multiple sequences.
    """
    if not 0 < level < 1:
        raise ValueError(f"level is {level}; give a probability such as 0.99")
    diagnostics, leaves, rows = require("numpyro.diagnostics"), named_leaves(params), []
    converged = chains.divergences <= MAX_DIVERGENCES
    for leaf, samples in chains.samples.items():
        for index in np.ndindex(samples.shape[2:]):
            draws, estimate = samples[:, :, *index].astype(float), float(leaves[leaf][index])
            with np.errstate(all="ignore"):  # a chain that never moved has no variance
                r_hat = float(np.nan_to_num(diagnostics.split_gelman_rubin(draws), nan=np.inf))
                ess = float(np.nan_to_num(diagnostics.effective_sample_size(draws)))
            converged &= r_hat < MAX_R_HAT and ess >= MIN_EFFECTIVE_SAMPLES and len(draws) > 1
            low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
            name = f"{leaf}{list(index)}" if index else leaf
            verdict = "agrees" if low <= estimate <= high else "disagrees"
            summary = estimate, draws.mean(), draws.std(), low, high, r_hat, ess
            rows.append(ParameterRow(name, *summary, verdict))
    if not converged:
        rows = [row._replace(verdict="inconclusive") for row in rows]
    return ParameterCheck(rows, chains, level)


def check_params(
    model: PointProcessSSM,
    params: Params,
    props: Props,
    emissions: Emissions,
    inputs: PerBin = None,
    *,
    level: float = 0.99,
    **options: Unpack[_CheckOptions],
) -> ParameterCheck:
    """Check learned params against MCMC: ``run_mcmc``, then ``judge``.

    Args:
        model: The model.
        params: The estimates.
        props: Which leaves to check.
        emissions: As in ``model.filter``.
        inputs: Likewise.
        level: The probability of the intervals.
        **options: The keywords of ``run_mcmc``.

    Returns:
        A verdict on each number.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]], 2.3), dt=0.1)
        >>> params, props = model.initialize()
        >>> props.dynamics.sigma.trainable = props.emissions.weights.trainable = False
        >>> counts, options = np.ones((50, 1)), {"states": np.zeros((50, 1)), "progress": False}
        >>> sd.bayes.check_params(model, params, props, counts, **options).verdict
        'agrees'
    """
    return judge(params, run_mcmc(model, params, props, emissions, inputs, **options), level)


@dataclass(frozen=True)
class PriorComparison:
    """The same check under several priors. Print it for a table.

    Attributes:
        checks: Each prior's check, by its label.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> params, _ = sd.scenarios.place_cells_1d().initialize()  # its tau is 1
        >>> draws = np.random.default_rng(0).normal(2, 0.1, (2, 500))
        >>> chains = sd.bayes.Chains({"dynamics.tau": draws})
        >>> check = sd.bayes.judge(params, chains)
        >>> sd.bayes.PriorComparison({"one": check, "the same": check}).largest_shift
        0.0
    """

    checks: dict[str, ParameterCheck]

    @property
    def largest_shift(self) -> float:
        """How far any posterior mean moves between priors, in posterior standard deviations."""
        means = np.array([[row.mean for row in check.rows] for check in self.checks.values()])
        deviations = np.array([[row.sd for row in check.rows] for check in self.checks.values()])
        return float(np.max(np.ptp(means, axis=0) / deviations.max(axis=0)))

    def __repr__(self) -> str:
        return describe("PriorComparison", {"checks": self.checks})

    def __str__(self) -> str:
        labelled = [(label, row) for label, check in self.checks.items() for row in check.rows]
        labelled.sort(key=lambda entry: entry[1].name)
        rows = [(label, *row) for label, row in labelled]
        table = format_table(("prior", *ParameterRow._fields), rows)
        return f"{table}\nThe priors move a mean by up to {self.largest_shift:.2f} sd."


def compare_priors(
    model: PointProcessSSM,
    params: Params,
    props: Props,
    emissions: Emissions,
    alternatives: Mapping[str, Priors | None],
    **options: Unpack[_ComparisonOptions],
) -> PriorComparison:
    """Run ``check_params`` under several sets of priors, to see whether they matter.

    Args:
        model, params, props, emissions: As in ``check_params``.
        alternatives: Priors by a label of your choice. ``None`` is the default.
        **options: The keywords of ``check_params``.

    Returns:
        The checks side by side.

    Example:
        >>> import numpyro.distributions as dist
        >>> import numpy as np, snpf_dynamax as sd
        >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]], 2.3), dt=0.1)
        >>> params, props = model.initialize()
        >>> props.dynamics.sigma.trainable = props.emissions.weights.trainable = False
        >>> counts, options = np.ones((50, 1)), {"states": np.zeros((50, 1)), "progress": False}
        >>> priors = {"default": None, "stubborn": {"emissions.biases": dist.Normal(0, 0.01)}}
        >>> found = sd.bayes.compare_priors(model, params, props, counts, priors, **options)
        >>> found.largest_shift > 5
        True
    """
    checks = {
        label: check_params(model, params, props, emissions, priors=priors, **options)
        for label, priors in alternatives.items()
    }
    return PriorComparison(checks)
