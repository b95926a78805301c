"""Online learning from recordings in hand."""

from math import ceil
from typing import NamedTuple

import jax
import jax.random as jr
import numpy as np

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.types import Key, Params
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.trials import Trial
from snpf_dynamax.learning.online.learner import (
    Model,
    Rule,
    advance,
    replay,
    start_learner,
    start_trial,
)
from snpf_dynamax.learning.space import Values, check_learned

_PATH_POINTS = 500  # enough for a smooth picture
_FEWEST_BINS, _MOST_BINS = 16, 512  # in one compiled call: to hide Python, and to bound padding


class OnlineFit(NamedTuple):
    """What ``fit_online`` returns.

    Attributes:
        params: The learned params.
        backend: The backend, with its gain if that was learned.
        path: Params with a leading axis of at most about 500 points, from the start to the end.
        path_bins: How many bins each point of the path had seen.
        marginal_loglik: The sum of each bin's log evidence, under the params of its moment.
        score: The summed gradient in the unconstrained leaves, by names such as
            ``"dynamics.tau"``.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> model = sd.scenarios.independent_wells(1)
        >>> fit = model.fit_online(*model.initialize(), np.zeros((40, 1)), backend=sd.BPF(8))
        >>> fit.path_bins.tolist(), fit.path.emissions.biases.shape
        ([0, 16, 32, 40], (4, 1))
    """

    params: Params
    backend: Backend
    path: Params
    path_bins: np.ndarray
    marginal_loglik: float
    score: Values

    def __repr__(self) -> str:
        names = "params", "backend", "path_bins", "marginal_loglik"
        return describe("OnlineFit", {name: getattr(self, name) for name in names})


def fit_online(
    rule: Rule, model: Model, trials: list[Trial], key: Key, progress: bool
) -> OnlineFit:
    """Learn from the trials in turn. The filter restarts with each, and the learning goes on."""
    learner, total = start_learner(rule, model, key), sum(map(len, trials))
    stride = ceil(total / _PATH_POINTS)
    chunk = min(max(stride, _FEWEST_BINS), _MOST_BINS)
    path, seen, log_likelihood = {0: learner.values}, 0, 0.0
    with progress_bar(total, "Learning online", progress) as bar:
        for number, trial in enumerate(trials):
            if number > 0:
                carry, memory = start_trial(rule, model, learner.values, jr.fold_in(key, number))
                learner = learner._replace(filter=carry, memory=memory)
            for first in range(0, len(trial), chunk):
                count, window = min(chunk, len(trial) - first), trial.window(first, _MOST_BINS)
                learner, outputs = advance(rule, model, Keep(), learner, window, count)
                log_likelihood += np.asarray(outputs.log_evidences).sum(dtype=float)
                seen += count
                check_learned((learner.values, log_likelihood), f"by bin {seen}")
                if seen - max(path) >= stride:
                    path[seen] = learner.values
                bar.update(count)
            if rule.truncation and len(trial) % rule.truncation:
                learner = replay(rule, model, learner)
    check_learned(learner.values, "in the last bins")
    path[seen] = learner.values
    stacked = jax.tree.map(lambda *points: np.stack(points), *path.values())
    space, params = rule.space, model.system.params
    return OnlineFit(
        params=space.params(learner.values, params),
        backend=space.backend(learner.values, model.backend),
        path=jax.vmap(space.params, (0, None))(stacked, params),
        path_bins=np.array(list(path)),
        marginal_loglik=float(log_likelihood),
        score=learner.score,
    )
