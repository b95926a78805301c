"""Offline ascent on the marginal likelihood, by reverse-mode differentiation of the filter."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, UInt32

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.posterior import total_evidence
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.types import Key, Params, Props, Scalar
from snpf_dynamax.inference import driver, sharding
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.trials import Trial, Window, stack_trials
from snpf_dynamax.learning.optimizers import Optimizer, as_optimizer, decaying_adam
from snpf_dynamax.learning.space import Space, Values, check_has_gradient, check_learned
from snpf_dynamax.learning.supervised import Penalty
from snpf_dynamax.models.bound import BoundModel


class OfflineFit(tuple):
    """What ``fit_sgd`` returns. It unpacks as ``(params, losses)``, as in dynamax.

    Attributes:
        params: The learned params.
        losses: Each epoch's negative log probability, for each bin and neuron.
        backend: The backend, with its gain if that was learned.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> model = sd.scenarios.independent_wells(1)
        >>> fit = model.fit_sgd(*model.initialize(), np.zeros((8, 1)), backend=sd.BPF(8))
        >>> params, losses = fit
        >>> losses.shape, fit.backend.num_particles
        ((50,), 8)
    """

    params: Params
    losses: Float[Array, " epochs"]
    backend: Backend

    def __new__(cls, params: Params, losses: Array, backend: Backend) -> Self:
        fit = super().__new__(cls, (params, losses))
        fit.params, fit.losses, fit.backend = params, losses, backend
        return fit

    def __getnewargs__(self) -> tuple[Params, Array, Backend]:
        return self.params, self.losses, self.backend

    def __repr__(self) -> str:
        return describe("OfflineFit", vars(self))


class _Model(NamedTuple):
    values: Values
    system: BoundModel
    backend: Backend


class _Minibatch(NamedTuple):
    window: Window
    key_data: UInt32[Array, "..."]


@partial(jax.jit, static_argnames=("space", "mesh"))
def _log_likelihood_and_score(
    space: Space, mesh: Mesh | None, model: _Model, batch: _Minibatch
) -> tuple[Scalar, Values]:
    def of_trial(model: _Model, trial: _Minibatch) -> tuple[Scalar, Values]:
        def log_likelihood(values: Values) -> Scalar:
            system, backend = (
                space.system(values, model.system),
                space.backend(values, model.backend),
            )
            key = jr.wrap_key_data(trial.key_data)
            outputs = driver.run_window(system, backend, Keep(), trial.window, key)
            return total_evidence(outputs.log_evidences)

        return jax.value_and_grad(log_likelihood)(model.values)

    each = sharding.map_trials(of_trial, mesh, model, batch)
    return jax.tree.map(lambda x: x.sum(axis=0), each)


def fit_sgd(
    system: BoundModel,
    props: Props,
    backend: Backend,
    trials: list[Trial],
    log_prior: Penalty,
    *,
    optimizer: Optimizer | None,
    batch_size: int,
    num_epochs: int,
    shuffle: bool,
    key: Key,
    mesh: Mesh | None,
    progress: bool,
) -> OfflineFit:
    """One step for each minibatch of trials, each with fresh particle noise."""
    check_has_gradient(backend)
    if batch_size < 1 or num_epochs < 1:
        raise ValueError(f"batch_size is {batch_size} and num_epochs {num_epochs}; give 1 or more")
    space, batch_size = Space.of(system.params, props, backend), min(batch_size, len(trials))
    starts = range(0, len(trials), batch_size)
    num_steps = num_epochs * len(starts)
    solver = as_optimizer(decaying_adam(num_steps) if optimizer is None else optimizer)
    mesh = None if mesh is None else sharding.flatten_mesh(mesh)
    num_counts = sum(map(len, trials)) * system.num_neurons

    def score_of(values: Values, chosen: np.ndarray, key_data: np.ndarray) -> tuple[Scalar, Values]:
        # Every minibatch is padded to one shape, so that it compiles once.
        count, longest = sharding.padded_count(batch_size, mesh), max(map(len, trials))
        windows = stack_trials([trials[index] for index in chosen], count, longest)
        model = _Model(values, system, backend)
        batch = _Minibatch(windows, jnp.asarray(key_data[np.resize(chosen, count)]))
        if mesh is not None:
            model, batch = sharding.place(model, mesh), sharding.place(batch, mesh, split=True)
        return jax.device_get(_log_likelihood_and_score(space, mesh, model, batch))

    @jax.jit
    def descend(
        values: Values, state: optax.OptState, found: tuple[Scalar, Values], scale: float
    ) -> tuple[Values, optax.OptState, Scalar]:
        def prior(values: Values) -> Scalar:
            return 1.0 * log_prior(space.params(values, system.params))

        def to_loss(of_batch: Array, of_prior: Array) -> Array:
            return -(scale * of_batch + of_prior) / num_counts

        loss, gradient = jax.tree.map(to_loss, found, jax.value_and_grad(prior)(values))
        change, state = solver.update(gradient, state, values)
        return optax.apply_updates(values, change), state, loss

    values = space.values(system.params, backend)
    state, losses = solver.init(values), np.zeros(num_epochs)
    with progress_bar(num_steps, "Learning", progress, "step") as bar:
        for epoch in range(num_epochs):
            order_key, noise_key = jr.split(jr.fold_in(key, epoch))
            order = np.arange(len(trials))
            if shuffle:
                order = np.asarray(jr.permutation(order_key, len(trials)))
            key_data = np.asarray(jr.key_data(jr.split(noise_key, len(trials))))
            for start in starts:
                chosen = order[start : start + batch_size]
                found = score_of(values, chosen, key_data)
                values, state, loss = descend(values, state, found, len(trials) / len(chosen))
                check_learned((values, loss), f"in epoch {epoch}")
                losses[epoch] += float(loss) / len(starts)
                bar.update()
    learned = space.params(values, system.params)
    return OfflineFit(learned, jnp.asarray(losses), space.backend(values, backend))
