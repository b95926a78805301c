"""A supervised fit in which only the leading coordinates were tracked.

The others are hidden, and can stand for the noise that neurons share. Each E step is the ADF's
smoother, with the tracked coordinates held at their values.
"""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Float

from snpf_dynamax.backends.adf.filter import ADF
from snpf_dynamax.core.backend import Gaussian
from snpf_dynamax.core.cholesky import solve_lower
from snpf_dynamax.core.linalg import safe_cholesky
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.posterior import total_evidence
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Params, Props, Scalar
from snpf_dynamax.inference import batches
from snpf_dynamax.inference.data import refuse_marks
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.trials import Trial, stack_trials
from snpf_dynamax.learning.em.loop import m_step
from snpf_dynamax.learning.em.statistics import stack_smoothed
from snpf_dynamax.learning.space import check_learned
from snpf_dynamax.learning.supervised import LogPrior
from snpf_dynamax.models.bound import BoundModel

_TRACKING_ERROR = 0.01  # of a predicted deviation; with none, the next step could not be linearised
_SETTLED = 0.01  # nats for each bin, in one iteration


class _TrackedADF(ADF):
    tracked: Float[np.ndarray, "bins columns"]

    def _update(
        self, system: System, observation: Observation, prior: Gaussian
    ) -> tuple[Gaussian, Scalar]:
        values = jnp.take(self.tracked, observation.index, axis=0, fill_value=np.nan)
        count, is_known = len(values), jnp.isfinite(values).all()
        factor = safe_cholesky(prior.covariance)
        surprise = jnp.where(is_known, system.wrap(values - prior.mean[:count]), 0)
        white = solve_lower(factor[:count, :count], surprise[:, None])[:, 0]
        volume = jnp.log(jnp.diag(factor)[:count] * (2 * np.pi) ** 0.5).sum()
        left = factor.at[:, :count].multiply(jnp.where(is_known, _TRACKING_ERROR, 1))
        held = Gaussian(prior.mean + factor[:, :count] @ white, left @ left.T)
        posterior, log_evidence = super()._update(system, observation, held)
        return posterior, log_evidence - is_known * (white @ white / 2 + volume)


def fit_partly_tracked(
    system: BoundModel,
    props: Props,
    trials: list[Trial],
    paths: list[Float[np.ndarray, "bins columns"]],
    log_prior: LogPrior,
    max_steps: int,
    progress: bool,
) -> tuple[Params, Scalar]:
    """The params, and the log probability of the counts and the tracked coordinates."""
    refuse_marks(system, "a fit with hidden coordinates", "give the whole state")
    if system.num_modes or system._graph() is not None:
        raise ValueError(
            "modes and nodes cannot be left hidden; give the whole state, or use fit_em"
        )
    windows, keep, key = stack_trials(trials), Keep.posterior(smoothed=True), jr.key(0)
    size, backends = windows.counts.shape[1], []
    for path in paths:
        padded = np.pad(path, ((0, size - len(path)), (0, 0)), constant_values=np.nan)
        backends.append(_TrackedADF().replace(tracked=jnp.asarray(padded, system.dtype)))
    best = system.params, jnp.array(-np.inf, system.dtype)
    with progress_bar(max_steps, "Fitting", progress, "iteration") as bar:
        for _ in range(max_steps + 1):
            results = [
                batches.run(system, backend, keep, [trial], key[None], None, False, False)[0]
                for backend, trial in zip(backends, trials, strict=True)
            ]
            value = sum(total_evidence(x.log_evidences) for x in results) + log_prior(system.params)
            gain = value - best[1]
            best = (system.params, jnp.asarray(value)) if gain > 0 else best
            if gain < _SETTLED * sum(map(len, trials)):
                break
            statistics = stack_smoothed(windows, results)
            params, key = m_step(system, system, props, statistics, log_prior, key)
            check_learned(params, "in the supervised fit")
            system = system.with_params(params)
            bar.update()
    return best
