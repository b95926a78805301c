"""Checks of learned params: against MCMC, against the data, and across priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.random as jr
import numpy as np

from snpf_dynamax._optional import require
from snpf_dynamax._tables import format_table
from snpf_dynamax._types import Key, Params
from snpf_dynamax.inference.trials import prepare_trials
from snpf_dynamax.learning.mcmc import Chains, run_mcmc
from snpf_dynamax.learning.priors import Priors, resolve_priors
from snpf_dynamax.learning.space import named_leaves, with_leaves

if TYPE_CHECKING:
    from snpf_dynamax.models.ssm import PointProcessSSM

MAX_R_HAT = 1.05
MIN_EFFECTIVE_SAMPLES = 100
MAX_DIVERGENCES = 0.01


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
    """Estimates beside their posteriors. Print it for a table; see ``plot_parameter_check``."""

    rows: list[ParameterRow]
    chains: Chains
    level: float

    @property
    def verdict(self) -> str:
        """``"agrees"``, ``"disagrees"``, or ``"inconclusive"`` if the chains did not converge."""
        found = {row.verdict for row in self.rows}
        return next(word for word in ("inconclusive", "disagrees", "agrees") if word in found)

    def to_arviz(self) -> Any:
        """The chains, for arviz."""
        return self.chains.to_arviz()

    def __str__(self) -> str:
        table = format_table(ParameterRow._fields, self.rows)
        return f"{table}\n{self.level:.0%} credible intervals. Verdict: {self.verdict}"


def judge(params: Params, chains: Chains, level: float = 0.99) -> ParameterCheck:
    """Set ``params`` beside chains that were already run.

    An estimate agrees if it lies in the central ``level`` interval. Every verdict is inconclusive
    if any R-hat reaches 1.05, any effective sample size is under 100, more than 1% of transitions
    diverged, or there is one chain.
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
    model: "PointProcessSSM",
    params: Params,
    props: Params,
    emissions: Any,
    inputs: Any = None,
    *,
    level: float = 0.99,
    **options: Any,
) -> ParameterCheck:
    """Check learned ``params`` against MCMC. ``options`` go to ``run_mcmc``; see ``judge``."""
    return judge(params, run_mcmc(model, params, props, emissions, inputs, **options), level)


@dataclass(frozen=True)
class PriorComparison:
    """The same check under several priors. Print it for a table."""

    checks: dict[str, ParameterCheck]

    @property
    def largest_shift(self) -> float:
        """How far any posterior mean moves between priors, in posterior standard deviations."""
        moments = np.array([[(r.mean, r.sd) for r in check.rows] for check in self.checks.values()])
        return float(np.max(np.ptp(moments[..., 0], axis=0) / moments[..., 1].max(axis=0)))

    def __str__(self) -> str:
        rows = [(label, *row) for label, check in self.checks.items() for row in check.rows]
        table = format_table(("prior", *ParameterRow._fields), sorted(rows, key=lambda r: r[1]))
        return f"{table}\nThe priors move a mean by up to {self.largest_shift:.2f} sd."


def compare_priors(
    model: "PointProcessSSM",
    params: Params,
    props: Params,
    emissions: Any,
    alternatives: Mapping[str, Priors | None],
    **options: Any,
) -> PriorComparison:
    """Run ``check_params`` under each labelled set of priors in ``alternatives``."""
    check = lambda priors: check_params(model, params, props, emissions, priors=priors, **options)  # noqa: E731
    return PriorComparison({label: check(priors) for label, priors in alternatives.items()})


@dataclass(frozen=True)
class PredictiveCheck:
    """Each neuron's ``"rate"`` and ``"fano"`` factor, as observed and in simulated recordings.

    Attributes:
        observed: ``(neurons,)`` for each statistic.
        simulated: ``(draws, neurons)`` for each statistic.
    """

    observed: dict[str, np.ndarray]
    simulated: dict[str, np.ndarray]

    @property
    def p_values(self) -> dict[str, np.ndarray]:
        """The two-sided chance of a statistic as extreme as the observed one."""

        def two_sided(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
            tail = np.minimum((simulated >= observed).sum(0), (simulated <= observed).sum(0))
            return np.minimum(2 * (tail + 1) / (len(simulated) + 1), 1)

        return {name: two_sided(x, self.simulated[name]) for name, x in self.observed.items()}

    def __str__(self) -> str:
        rows = [
            (name, neuron, value, *np.quantile(self.simulated[name][:, neuron], [0.025, 0.975]), p)
            for name, values in self.observed.items()
            for neuron, (value, p) in enumerate(zip(values, self.p_values[name], strict=True))
        ]
        return format_table(("statistic", "neuron", "observed", "low", "high", "p"), rows)


def _statistics(counts: np.ndarray, seconds: np.ndarray, span: int) -> dict[str, np.ndarray]:
    rate = counts.sum(axis=0) / np.maximum(seconds.sum(axis=0), 1e-30)
    starts = np.arange(0, len(counts), span)
    totals, expected = np.add.reduceat(counts, starts), np.add.reduceat(seconds, starts) * rate
    return {
        "rate": rate,
        "fano": ((totals - expected) ** 2).sum(0) / np.maximum(expected.sum(0), 1e-30),
    }


def predictive_check(
    model: "PointProcessSSM",
    params: Params,
    props: Params,
    emissions: Any,
    inputs: Any = None,
    *,
    chains: Chains | None = None,
    priors: Priors | None = None,
    key: Key | None = None,
    mask: Any = None,
    exposure: Any = None,
    num_draws: int = 100,
    window: float = 0.25,
) -> PredictiveCheck:
    """Compare the counts with simulations: from ``chains`` if given, and otherwise from the prior.

    Fano factors are taken in windows of ``window`` seconds. Simulations lose the same bins as the
    data.
    """
    trials = prepare_trials(model.bind(params), emissions, inputs, mask, exposure)
    windows = [trial.window(0, len(trial)) for trial in trials]
    counts = np.concatenate([part.counts for part in windows])
    shares = np.concatenate([part.exposure for part in windows]) * ~np.isnan(counts)
    span, key = max(round(window / model.dt), 1), jr.key(0) if key is None else key
    resolved = resolve_priors(params, props, priors)
    rng, simulated = np.random.default_rng(np.asarray(jr.bits(key, (4,)))), []
    for draw_key in jr.split(key, num_draws):
        keys = iter(jr.split(draw_key, len(resolved) + len(trials)))
        if chains is None:
            leaves = {name: prior.sample(next(keys)) for name, prior in resolved.items()}
        else:
            chain, draw = rng.integers(next(iter(chains.samples.values())).shape[:2])
            leaves = {name: samples[chain, draw] for name, samples in chains.samples.items()}
        drawn = with_leaves(params, leaves)
        fake = [model.sample(drawn, next(keys), len(trial), trial.inputs)[1] for trial in trials]
        thinned = rng.binomial(np.concatenate(fake), np.minimum(shares, 1))
        simulated.append(_statistics(thinned, shares * model.dt, span))
    observed = _statistics(np.where(shares > 0, counts, 0), shares * model.dt, span)
    return PredictiveCheck(observed, {k: np.array([s[k] for s in simulated]) for k in observed})
