"""Online learning: the paper's rule, which climbs each bin's log evidence as the bin arrives."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from snpf_dynamax._progress import progress_bar
from snpf_dynamax._types import Key, Params
from snpf_dynamax.inference import driver
from snpf_dynamax.inference.driver import Carry, Keep, Outputs
from snpf_dynamax.inference.full_system import Bin, FullSystem
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.stream import Packed, Stream, run_first_bins
from snpf_dynamax.inference.trials import Trial, Window
from snpf_dynamax.learning.online_rates import default_optimizer
from snpf_dynamax.learning.optimizers import as_optimizer
from snpf_dynamax.learning.space import Space, Values, check_learned

MAX_FORWARD_PARAMETERS = 64
MAX_DERIVATIVE_BYTES = 2**30
DEFAULT_TRUNCATION = 256
_MAX_DERIVATIVE = 1e6
_CHUNK = 512
_PATH_POINTS = 500

Model = tuple[FullSystem, Backend]
_pack = jax.jit(Packed.of)


class OnlineFit(NamedTuple):
    """What ``fit_online`` returns. The path has at most about 500 points for any length."""

    params: Params
    backend: Backend
    """The backend, with its gain if that was learned."""
    path: Params
    """Params with a leading axis of points, from the start to the end."""
    path_bins: np.ndarray
    """How many bins each point of the path had seen."""
    marginal_loglik: float
    """The sum of each bin's log evidence, under the params of its moment."""
    score: Values
    """The summed gradient in the unconstrained leaves, by names such as ``"dynamics.tau"``."""


@dataclass(frozen=True)
class Rule:
    """What is learned and how. ``truncation`` is ``None`` for forward derivatives."""

    space: Space
    optimizer: optax.GradientTransformation
    truncation: int | None

    @classmethod
    def of(
        cls, system: FullSystem, props: Params, backend: Backend, optimizer: Any, truncation: Any
    ) -> "Rule":
        space = Space.of(system.params, props, backend)
        size = sum(value.size for value in space.values(system.params, backend).values())
        if truncation == "auto":
            truncation = None if size <= MAX_FORWARD_PARAMETERS else DEFAULT_TRUNCATION
        if truncation is not None and not (isinstance(truncation, int) and truncation >= 1):
            raise ValueError(f'truncation is {truncation!r}; give a number of bins, None or "auto"')
        state = jax.tree.leaves(jax.eval_shape(backend.init, system, jr.key(0)))
        needed = size * sum(leaf.size * leaf.dtype.itemsize for leaf in state)
        if truncation is None and needed > MAX_DERIVATIVE_BYTES:
            raise ValueError(
                f"forward derivatives of {size:,} parameters take {needed / 2**30:.1f} GiB, past "
                f"the limit of 1 GiB; pass truncation={DEFAULT_TRUNCATION}"
            )
        if optimizer is None:
            optimizer = default_optimizer(size, float(system.dt) * (truncation or 1))
        return cls(space, as_optimizer(optimizer), truncation)


class Learner(NamedTuple):
    """All that online learning remembers. Its size does not grow with time."""

    filter: Carry
    memory: Any
    """The filter derivatives or, if truncated, the carry at the window's start and its bins."""
    values: Values
    optimizer_state: Any
    score: Values


def _at(
    rule: Rule, system: FullSystem, backend: Backend, values: Values
) -> tuple[FullSystem, Backend]:
    system = rule.space.system(values, system)
    return system, rule.space.backend(values, backend).prepare(system, system.input_dim is not None)


def _push_forward(function: Any, values: Values, carried: Any, derivatives: Any) -> tuple:
    """``function(values, carried)``, its derivatives in every value, and its by-product."""
    flat, unravel = ravel_pytree(values)

    def along(direction: Array, derivative: Any) -> tuple:
        return jax.jvp(function, (values, carried), (unravel(direction), derivative), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(
        jnp.eye(len(flat), dtype=flat.dtype), derivatives
    )


@partial(jax.jit, static_argnames="rule")
def _start_trial(
    rule: Rule, system: FullSystem, backend: Backend, values: Values, key: Key
) -> tuple:
    def begin(values: Values, _: None) -> tuple[Any, Carry]:
        carry = driver.start(*_at(rule, system, backend, values), key)
        return (carry.state, carry.history), carry

    if rule.truncation is None:
        _, derivatives, carry = _push_forward(begin, values, None, None)
        return carry, derivatives
    carry = begin(values, None)[1]
    blank = jnp.zeros((rule.truncation, system.num_neurons), system.dtype)
    inputs = jax.tree.map(lambda x: jnp.tile(x, (rule.truncation, 1)), system.blank_inputs())
    return carry, (carry, Window(blank, blank, inputs).to_bins(system))


def start_learner(rule: Rule, system: FullSystem, backend: Backend, key: Key) -> Learner:
    values = rule.space.values(system.params, backend)
    carry, memory = _start_trial(rule, system, backend, values, key)
    zeros = jax.tree.map(jnp.zeros_like, values)
    return Learner(carry, memory, values, rule.optimizer.init(values), zeros)


def _ascend(rule: Rule, learner: Learner, score: Values) -> Learner:
    loss_gradient = jax.tree.map(jnp.negative, score)
    change, state = rule.optimizer.update(loss_gradient, learner.optimizer_state, learner.values)
    return learner._replace(
        values=optax.apply_updates(learner.values, change),
        optimizer_state=state,
        score=jax.tree.map(jnp.add, learner.score, score),
    )


def _step(rule: Rule, model: Model, keep: Keep, values: Values, carry: Carry, bin: Bin) -> tuple:
    system, backend = _at(rule, *model, values)
    noise = driver.draw_noise(system, backend, carry, bin.index)
    return driver.step(system, backend, keep, carry, bin, noise)


def _forward_bin(rule: Rule, model: Model, keep: Keep, learner: Learner, bin: Bin) -> tuple:
    def filter_bin(values: Values, carried: tuple) -> tuple:
        carry = learner.filter._replace(state=carried[0], history=carried[1])
        carry, outputs = _step(rule, model, keep, values, carry, bin)
        return ((carry.state, carry.history), outputs["log_evidences"]), (carry, outputs)

    carried = learner.filter.state, learner.filter.history
    _, (derivatives, score), (carry, outputs) = _push_forward(
        filter_bin, learner.values, carried, learner.memory
    )
    derivatives = jax.tree.map(
        lambda x: jnp.clip(x, -_MAX_DERIVATIVE, _MAX_DERIVATIVE), derivatives
    )
    learner = learner._replace(filter=carry, memory=derivatives)
    return _ascend(rule, learner, ravel_pytree(learner.values)[1](score)), outputs


def _truncated_bin(rule: Rule, model: Model, keep: Keep, learner: Learner, bin: Bin) -> tuple:
    assert rule.truncation is not None
    carry, outputs = _step(rule, model, keep, learner.values, learner.filter, bin)
    (first, bins), slot = learner.memory, bin.index % rule.truncation
    bins = jax.tree.map(lambda all, one: all.at[slot].set(one), bins, bin)
    learner = learner._replace(filter=carry, memory=(first, bins))
    replay = partial(_replay, rule, model)
    return lax.cond(slot == rule.truncation - 1, replay, lambda same: same, learner), outputs


@partial(jax.jit, static_argnames="rule")
def _replay(rule: Rule, model: Model, learner: Learner) -> Learner:
    """Learn from the stored bins in reverse mode, at a cost that no parameter count changes."""
    first, bins = learner.memory

    def log_evidence(values: Values) -> Array:
        system, backend = _at(rule, *model, values)

        def one_bin(carry: Carry, bin: Bin) -> tuple[Carry, Array]:
            noise = driver.draw_noise(system, backend, carry, carry.index)
            carry, outputs = driver.step(system, backend, frozenset(), carry, bin, noise)
            return carry, outputs["log_evidences"]

        evidences = lax.scan(one_bin, first, bins)[1]
        return jnp.sum(
            evidences, where=jnp.arange(len(evidences)) < learner.filter.index - first.index
        )

    learner = _ascend(rule, learner, jax.grad(log_evidence)(learner.values))
    return learner._replace(memory=(learner.filter, bins))


@partial(jax.jit, static_argnames=("rule", "keep"))
def _advance(
    rule: Rule, model: Model, keep: Keep, learner: Learner, window: Window, count: Array
) -> tuple[Learner, Outputs]:
    one_bin = _forward_bin if rule.truncation is None else _truncated_bin
    bins = window.to_bins(model[0], learner.filter.index)
    learner, outputs = run_first_bins(partial(one_bin, rule, model, keep), learner, bins, count)
    return learner, driver.tidy(outputs)


def fit_online(
    rule: Rule, system: FullSystem, backend: Backend, trials: list[Trial], key: Key, progress: bool
) -> OnlineFit:
    """Learn from the trials in turn. The filter restarts with each, and the learning goes on."""
    learner, model = start_learner(rule, system, backend, key), (system, backend)
    total = sum(map(len, trials))
    stride = -(-total // _PATH_POINTS)
    chunk = min(_CHUNK, max(stride, 16))
    path, seen, log_likelihood = {0: learner.values}, 0, 0.0
    with progress_bar(total, "Learning online", progress) as bar:
        for number, trial in enumerate(trials):
            if number:
                trial_key = jr.fold_in(key, number)
                carry, memory = _start_trial(rule, system, backend, learner.values, trial_key)
                learner = learner._replace(filter=carry, memory=memory)
            for first in range(0, len(trial), chunk):
                count, window = min(chunk, len(trial) - first), trial.window(first, _CHUNK)
                learner, outputs = _advance(rule, model, frozenset(), learner, window, count)
                evidences: Float[np.ndarray, " bins"] = np.asarray(outputs["log_evidences"])
                log_likelihood, seen = log_likelihood + evidences.sum(dtype=float), seen + count
                check_learned((learner.values, log_likelihood), f"by bin {seen}")
                if seen - max(path) >= stride:
                    path[seen] = learner.values
                bar.update(count)
            if rule.truncation and len(trial) % rule.truncation:
                learner = _replay(rule, model, learner)
    check_learned(learner.values, "in the last bins")
    path[seen] = learner.values
    stacked = jax.tree.map(lambda *points: np.stack(points), *path.values())
    return OnlineFit(
        rule.space.params(learner.values, system.params),
        rule.space.backend(learner.values, backend),
        jax.vmap(rule.space.params, (0, None))(stacked, system.params),
        np.array(list(path)),
        float(log_likelihood),
        learner.score,
    )


class LearningStream(Stream):
    """A stream that learns as it decodes. Make one with ``model.learning_stream``."""

    def __init__(self, rule: Rule, system: FullSystem, backend: Backend, key: Key) -> None:
        self._rule = rule
        super().__init__(system, backend, frozenset({"moments"}), key)

    def _begin(
        self, system: FullSystem, backend: Backend, key: Key
    ) -> tuple[FullSystem, Backend, Any]:
        return system, backend, start_learner(self._rule, system, backend, key)

    def _advance(self, carry: Any, window: Window, count: int) -> tuple[Any, Packed]:
        carry, outputs = _advance(self._rule, self._identity, self._keep, carry, window, count)
        check_learned(carry.values, f"after bin {self.num_bins}")
        return carry, _pack(outputs)

    def _now(self) -> tuple[FullSystem, Backend, Carry]:
        return *_at(self._rule, *self._identity, self._carry.values), self._carry.filter

    @property
    def params(self) -> Params:
        """The params as learned so far."""
        return self._rule.space.params(self._carry.values, self._system.params)

    @property
    def backend(self) -> Backend:
        """The backend, with its gain as learned so far."""
        return self._rule.space.backend(self._carry.values, self._backend)
