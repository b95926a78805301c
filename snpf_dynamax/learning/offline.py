"""Offline ascent on the marginal likelihood, by reverse-mode differentiation of the filter."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from snpf_dynamax._progress import progress_bar
from snpf_dynamax._types import Key, Params, Scalar
from snpf_dynamax.inference import driver, sharding
from snpf_dynamax.inference.full_system import FullSystem
from snpf_dynamax.inference.posterior import total_evidence
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.trials import Trial, stack_trials
from snpf_dynamax.learning.optimizers import as_optimizer, decaying_adam
from snpf_dynamax.learning.space import Space, Values, check_learned


class OfflineFit(tuple):
    """``(params, losses)``, as dynamax returns. ``backend`` holds a gain, if one was learned."""

    params: Params
    losses: Float[Array, " epochs"]
    backend: Backend

    def __new__(cls, params: Params, losses: Array, backend: Backend) -> Self:
        fit = super().__new__(cls, (params, losses))
        fit.params, fit.losses, fit.backend = params, losses, backend
        return fit

    def __getnewargs__(self) -> tuple:
        return self.params, self.losses, self.backend


@partial(jax.jit, static_argnames=("space", "mesh"))
def _log_likelihood_and_score(
    space: Space, mesh: Mesh | None, shared: tuple[Values, FullSystem, Backend], batch: Any
) -> tuple[Scalar, Values]:
    def of_trial(shared: tuple[Values, FullSystem, Backend], trial: Any) -> tuple[Scalar, Values]:
        (values, system, backend), (window, key_data) = shared, trial

        def log_likelihood(values: Values) -> Scalar:
            model = space.system(values, system), space.backend(values, backend)
            outputs = driver.run_window(*model, frozenset(), window, jr.wrap_key_data(key_data))
            return total_evidence(outputs["log_evidences"])

        return jax.value_and_grad(log_likelihood)(values)

    each = sharding.map_trials(of_trial, mesh, shared, batch)
    return jax.tree.map(lambda x: x.sum(axis=0), each)


def fit_sgd(
    system: FullSystem,
    props: Params,
    backend: Backend,
    trials: list[Trial],
    log_prior: Callable[[Params], Scalar],
    *,
    optimizer: Any,
    batch_size: int,
    num_epochs: int,
    shuffle: bool,
    key: Key,
    mesh: Mesh | None,
    progress: bool,
) -> OfflineFit:
    """One step for each minibatch of trials, each with fresh particle noise."""
    if batch_size < 1 or num_epochs < 1:
        raise ValueError(f"batch_size is {batch_size} and num_epochs {num_epochs}; give 1 or more")
    space, batch_size = Space.of(system.params, props, backend), min(batch_size, len(trials))
    starts = range(0, len(trials), batch_size)
    solver = as_optimizer(
        decaying_adam(num_epochs * len(starts)) if optimizer is None else optimizer
    )
    values = space.values(system.params, backend)
    state, entries = solver.init(values), sum(map(len, trials)) * system.num_neurons
    mesh = None if mesh is None else sharding.flatten_mesh(mesh)

    @jax.jit
    def descend(values: Values, state: Any, found: tuple[Scalar, Values], scale: float) -> tuple:
        prior = jax.value_and_grad(lambda v: 1.0 * log_prior(space.params(v, system.params)))(
            values
        )
        loss, gradient = jax.tree.map(lambda a, b: -(scale * a + b) / entries, found, prior)
        change, state = solver.update(gradient, state, values)
        return optax.apply_updates(values, change), state, loss

    losses = np.zeros(num_epochs)
    with progress_bar(num_epochs * len(starts), "Learning", progress, "step") as bar:
        for epoch in range(num_epochs):
            order_key, noise_key = jr.split(jr.fold_in(key, epoch))
            order = np.array(
                jr.permutation(order_key, len(trials)) if shuffle else range(len(trials))
            )
            key_data = np.asarray(jr.key_data(jr.split(noise_key, len(trials))))
            for start in starts:
                chosen = order[start : start + batch_size]
                count = sharding.padded_count(batch_size, mesh)
                windows = stack_trials([trials[i] for i in chosen], count, max(map(len, trials)))
                shared, batch = (
                    (values, system, backend),
                    (windows, key_data[np.resize(chosen, count)]),
                )
                if mesh is not None:
                    shared, batch = sharding.place(shared, mesh), sharding.place(batch, mesh, True)
                found = jax.device_get(_log_likelihood_and_score(space, mesh, shared, batch))
                values, state, loss = descend(values, state, found, len(trials) / len(chosen))
                check_learned((values, loss), f"in epoch {epoch}")
                losses[epoch] += float(loss) / len(starts)
                bar.update()
    learned = space.params(values, system.params)
    return OfflineFit(learned, jnp.asarray(losses), space.backend(values, backend))
