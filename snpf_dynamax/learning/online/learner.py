"""One bin of online learning, with exact or truncated filter derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import jax.random as jr
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.observation import Bin
from snpf_dynamax.core.types import History, Index, Key, Props, Scalar
from snpf_dynamax.inference import driver
from snpf_dynamax.inference.data import refuse_marks
from snpf_dynamax.inference.driver import Carry
from snpf_dynamax.inference.outputs import Keep, Outputs
from snpf_dynamax.inference.trials import Window
from snpf_dynamax.learning.online.step_sizes import FEW_PARAMETERS, default_optimizer
from snpf_dynamax.learning.optimizers import Optimizer, as_optimizer, scaled_update
from snpf_dynamax.learning.scales import Scales, scales_of
from snpf_dynamax.learning.space import Space, Values, check_has_gradient
from snpf_dynamax.models.bound import BoundModel

Truncation: TypeAlias = int | Literal["auto"] | None

MAX_DERIVATIVE_BYTES = 2**30  # a step makes several working copies of them
DEFAULT_TRUNCATION = 1  # bin; every bin then takes as long, and longer windows tracked no better
_MAX_DERIVATIVE = 1e6  # a particle balanced between two peaks has one that grows without bound


class Model(NamedTuple):
    system: BoundModel
    backend: Backend


@dataclass(frozen=True)
class Rule:
    """What is learned and how. ``truncation`` is ``None`` for forward derivatives."""

    space: Space
    optimizer: optax.GradientTransformation
    truncation: int | None
    is_scaled: bool

    @classmethod
    def from_model(
        cls, model: Model, props: Props, optimizer: Optimizer | None, truncation: Truncation
    ) -> "Rule":
        system, backend = model
        check_has_gradient(backend)
        space = Space.from_params(system.params, props, backend)
        size = sum(value.size for value in space.values(system.params, backend).values())
        if truncation == "auto":
            truncation = None if size <= FEW_PARAMETERS or system.mark_shape else DEFAULT_TRUNCATION
        if truncation is not None:
            refuse_marks(system, "truncated learning", "pass truncation=None, or use fit_sgd")
        if truncation is not None and not (isinstance(truncation, int) and truncation >= 1):
            raise ValueError(f'truncation is {truncation!r}; give a number of bins, None or "auto"')
        prepared = backend.prepare(system, system.input_dim is not None)
        state = jax.tree.leaves(jax.eval_shape(prepared.init, system, jr.key(0)))
        needed = size * sum(leaf.size * leaf.dtype.itemsize for leaf in state)
        if truncation is None and needed > MAX_DERIVATIVE_BYTES:
            raise ValueError(
                f"forward derivatives of {size:,} parameters take {needed / 2**30:.1f} GiB, past "
                f"the limit of 1 GiB; pass truncation={DEFAULT_TRUNCATION}"
            )
        if is_scaled := optimizer is None:
            optimizer = default_optimizer(size, float(system.dt) * (truncation or 1))
        return cls(space, as_optimizer(optimizer), truncation, is_scaled)

    def model_at(self, model: Model, values: Values) -> Model:
        """The model and the prepared backend at ``values``."""
        system = self.space.system(values, model.system)
        backend = self.space.backend(values, model.backend)
        return Model(system, backend.prepare(system, system.input_dim is not None))


class Remembered(NamedTuple):
    """The part of a filter's carry that depends on the params, or its derivatives."""

    state: PyTree
    history: History


class Replay(NamedTuple):
    """What truncated learning needs to run a window again: the carry at its start, and its bins."""

    start: Carry
    bins: Bin


class Learner(NamedTuple):
    """All that online learning remembers. Its size does not grow with time."""

    filter: Carry
    memory: Remembered | Replay
    values: Values
    optimizer_state: optax.OptState
    score: Values
    scales: Scales | None


def _push_forward(
    function: Callable[[Values, PyTree], tuple[PyTree, PyTree]],
    values: Values,
    carried: PyTree,
    derivatives: PyTree,
) -> tuple[PyTree, PyTree]:
    """The derivatives of ``function(values, carried)`` in every value, and its by-product."""
    flat, unravel = ravel_pytree(values)

    def along(direction: Array, derivative: PyTree) -> tuple[PyTree, PyTree]:
        tangents = unravel(direction), derivative
        _, pushed, by_product = jax.jvp(function, (values, carried), tangents, has_aux=True)
        return pushed, by_product

    directions = jnp.eye(len(flat), dtype=flat.dtype)
    return jax.vmap(along, out_axes=(0, None))(directions, derivatives)


@partial(jax.jit, static_argnames="rule")
def start_trial(
    rule: Rule, model: Model, values: Values, key: Key
) -> tuple[Carry, Remembered | Replay]:
    """A learner's filter and memory before bin 0."""

    def begin(values: Values, _: None) -> tuple[Remembered, Carry]:
        carry = driver.start(*rule.model_at(model, values), key)
        return Remembered(carry.state, carry.history), carry

    if rule.truncation is None:
        derivatives, carry = _push_forward(begin, values, None, None)
        return carry, derivatives
    _, carry = begin(values, None)
    system = model.system
    blank = jnp.zeros((rule.truncation, system.num_neurons), system.dtype)
    inputs = jax.tree.map(lambda x: jnp.tile(x, (len(blank), 1)), system.blank_inputs())
    return carry, Replay(carry, Window(blank, blank, inputs).to_bins(system))


def start_learner(rule: Rule, model: Model, key: Key) -> Learner:
    values = rule.space.values(model.system.params, model.backend)
    carry, memory = start_trial(rule, model, values, key)
    zeros = jax.tree.map(jnp.zeros_like, values)
    scales = scales_of(model.system, rule.space, values) if rule.is_scaled else None
    return Learner(carry, memory, values, rule.optimizer.init(values), zeros, scales)


def _ascend(rule: Rule, learner: Learner, score: Values) -> Learner:
    loss_gradient = jax.tree.map(jnp.negative, score)
    values, state = scaled_update(
        rule.optimizer, learner.scales, loss_gradient, learner.optimizer_state, learner.values
    )
    total = jax.tree.map(jnp.add, learner.score, score)
    return learner._replace(values=values, optimizer_state=state, score=total)


def _filter_bin(model: Model, keep: Keep, carry: Carry, bin: Bin) -> tuple[Carry, Outputs]:
    noise = driver.draw_noise(*model, carry, carry.index)
    return driver.step(*model, keep, carry, bin, noise)


def _forward_bin(
    rule: Rule, model: Model, keep: Keep, learner: Learner, bin: Bin
) -> tuple[Learner, Outputs]:
    def filter_bin(
        values: Values, before: Remembered
    ) -> tuple[tuple[Remembered, Scalar], tuple[Carry, Outputs]]:
        carry = learner.filter._replace(state=before.state, history=before.history)
        carry, outputs = _filter_bin(rule.model_at(model, values), keep, carry, bin)
        return (Remembered(carry.state, carry.history), outputs.log_evidences), (carry, outputs)

    before = Remembered(learner.filter.state, learner.filter.history)
    (derivatives, score), (carry, outputs) = _push_forward(
        filter_bin, learner.values, before, learner.memory
    )
    bounded = jax.tree.map(lambda x: jnp.clip(x, -_MAX_DERIVATIVE, _MAX_DERIVATIVE), derivatives)
    _, unravel = ravel_pytree(learner.values)
    return _ascend(rule, learner._replace(filter=carry, memory=bounded), unravel(score)), outputs


def _truncated_bin(
    rule: Rule, model: Model, keep: Keep, learner: Learner, bin: Bin
) -> tuple[Learner, Outputs]:
    assert rule.truncation is not None and isinstance(learner.memory, Replay)
    carry, outputs = _filter_bin(rule.model_at(model, learner.values), keep, learner.filter, bin)
    slot = bin.index % rule.truncation
    bins = jax.tree.map(lambda rows, row: rows.at[slot].set(row), learner.memory.bins, bin)
    learner = learner._replace(filter=carry, memory=Replay(learner.memory.start, bins))
    is_full = slot == rule.truncation - 1
    return lax.cond(is_full, partial(replay, rule, model), lambda same: same, learner), outputs


@partial(jax.jit, static_argnames="rule")
def replay(rule: Rule, model: Model, learner: Learner) -> Learner:
    """Learn from the stored bins in reverse mode, at a cost that no parameter count changes."""
    assert isinstance(learner.memory, Replay)
    start, bins = learner.memory
    is_stored = jnp.arange(len(bins.counts)) < learner.filter.index - start.index

    def log_evidence(values: Values) -> Scalar:
        one_bin = partial(_filter_bin, rule.model_at(model, values), Keep())
        _, outputs = lax.scan(one_bin, start, bins)
        return jnp.sum(outputs.log_evidences, where=is_stored)

    learner = _ascend(rule, learner, jax.grad(log_evidence)(learner.values))
    return learner._replace(memory=Replay(learner.filter, bins))


@partial(jax.jit, static_argnames=("rule", "keep"))
def advance(
    rule: Rule, model: Model, keep: Keep, learner: Learner, window: Window, count: Index
) -> tuple[Learner, Outputs]:
    """Filter and learn from the first ``count`` bins of a window."""
    one_bin = _forward_bin if rule.truncation is None else _truncated_bin
    bins = window.to_bins(model.system, learner.filter.index)
    return driver.scan_first_bins(partial(one_bin, rule, model, keep), learner, bins, count)
