"""The one driver. It owns time, keys, spike history and what is saved.

Bin ``t`` always draws its noise from ``fold_in(key, t)``, so the numbers do not depend on how a
recording is cut into calls.
"""

from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int

from snpf_dynamax._linalg import symmetrize
from snpf_dynamax._module import strongly_typed
from snpf_dynamax._types import Key
from snpf_dynamax.inference.ensemble import average
from snpf_dynamax.inference.full_system import Bin, FullSystem
from snpf_dynamax.inference.protocol import Backend, Estimate
from snpf_dynamax.inference.trials import Window

MAX_BLOCK = 64
_NOISE_PER_BLOCK = 2**18  # numbers; more would fall out of the cache
_SMALL_STATE = 8192  # numbers

Outputs = dict[str, Any]
Keep = frozenset[str]


class Carry(NamedTuple):
    """All that a filter remembers between bins."""

    state: Any
    history: Any
    index: Int[Array, ""]  # type: ignore[assignment]
    key: Array
    """As raw key data, which can be saved."""


def start(system: FullSystem, backend: Backend, key: Key) -> Carry:
    """The carry before bin 0."""
    start_key, step_key = jr.split(key)
    state = jax.tree.map(strongly_typed, backend.init(system, start_key))
    return Carry(state, system.initial_history(), jnp.zeros((), jnp.int32), jr.key_data(step_key))


def draw_noise(system: FullSystem, backend: Backend, carry: Carry, index: Array) -> Any:
    """The randomness of bin ``index``."""
    return backend.draw(system, jr.fold_in(jr.wrap_key_data(carry.key), index))


def step(
    system: FullSystem, backend: Backend, keep: Keep, carry: Carry, bin: Bin, noise: Any
) -> tuple[Carry, Outputs]:
    """Filter one bin. Batch filtering, streams and learning all come through here."""
    observation, history = system.observe(carry.history, bin)
    state, estimate = backend.step(system, carry.state, observation, noise)
    state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, carry.state)
    observed = jnp.any(bin.seconds > 0)
    outputs = {
        "log_evidences": jnp.where(observed, estimate.log_evidence + observation.log_constant, 0),
        **_kept(system, backend, keep, estimate),
    }
    if "predicted_rates" in keep:
        cloud = _offered(backend, estimate.predicted, "predicted rates")
        rates = jnp.exp(system.log_rates(cloud.points, bin.inputs))
        gain = system.history_gain(carry.history)
        outputs["predicted_rates"] = average(rates, cloud.weights) * gain
    return Carry(state, history, carry.index + 1, carry.key), outputs


def _offered(backend: Backend, value: Any, what: str) -> Any:
    if value is None:
        raise ValueError(f"{type(backend).__name__} gives no {what}; use another backend")
    return value


def _kept(system: FullSystem, backend: Backend, keep: Keep, estimate: Estimate) -> Outputs:
    outputs: Outputs = {}
    if "moments" in keep:
        mean = system.confine(estimate.mean[:, None])[:, 0] if system.periodic else estimate.mean
        outputs["filtered_means"], outputs["filtered_covariances"] = mean, estimate.covariance
        outputs["diagnostics"] = estimate.diagnostics or {}
    if "particles" in keep:
        points, weights = _offered(backend, estimate.particles, "particles")
        equal = jnp.full(points.shape[1], 1 / points.shape[1], points.dtype)
        outputs["particles"], outputs["weights"] = points.T, equal if weights is None else weights
    if "link" in keep:
        outputs["link"] = _offered(backend, estimate.link, "link for smoothing")
    return outputs


def tidy(outputs: Outputs) -> Outputs:
    """Finishing that is cheaper for many bins at once."""
    if "filtered_covariances" in outputs:
        return outputs | {"filtered_covariances": symmetrize(outputs["filtered_covariances"])}
    return outputs


def _block_size(system: FullSystem, backend: Backend, carry: Carry, num_bins: int) -> int:
    noise = jax.eval_shape(partial(draw_noise, system, backend), carry, carry.index)
    size, block = sum(prod(leaf.shape) for leaf in jax.tree.leaves(noise)), MAX_BLOCK
    while block > 1 and (block * size > _NOISE_PER_BLOCK or block > num_bins):
        block //= 2
    return block


def scan_bins(
    system: FullSystem, backend: Backend, keep: Keep, carry: Carry, window: Window
) -> tuple[Carry, Outputs]:
    """Filter a window in blocks, and draw each block's noise at once.

    The window is padded with missing bins to a whole number of blocks, so the carry is that of its
    end only if its length is a multiple of ``MAX_BLOCK``. Reverse mode stores one carry for each
    block and recomputes the rest.
    """
    num_bins = len(window.counts)
    block = _block_size(system, backend, carry, num_bins)

    def in_blocks(array: Array) -> Array:
        return jnp.pad(array, ((0, -num_bins % block), (0, 0))).reshape(-1, block, array.shape[1])

    def one_bin(carry: Carry, item: tuple[Bin, Any]) -> tuple[Carry, Outputs]:
        return step(system, backend, keep, carry, *item)

    def one_block(carry: Carry, part: Window) -> tuple[Carry, Outputs]:
        bins = part.to_bins(system, carry.index)
        noise = jax.vmap(partial(draw_noise, system, backend, carry))(bins.index)
        return lax.scan(one_bin, carry, (bins, noise))

    body = jax.checkpoint(one_block, prevent_cse=False) if system.differentiable else one_block
    carry, outputs = lax.scan(body, carry, jax.tree.map(in_blocks, window))
    joined = jax.tree.map(lambda x: x.reshape(len(x) * block, *x.shape[2:])[:num_bins], outputs)
    return carry, tidy(joined)


def with_fast_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give ``function(system, ...)`` the model's fast paths, unless it is being differentiated."""
    fast = jax.custom_jvp(lambda system, *rest: function(system.accelerated(), *rest))

    def plain_derivative(primals: tuple, tangents: tuple) -> Any:
        layout: Any
        values, layout = jax.tree.flatten(primals)
        dots = layout.flatten_up_to(tangents)
        varied = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

        def of_varied(*changed: Array) -> Any:
            leaves = dict(enumerate(values)) | dict(zip(varied, changed, strict=True))
            return function(*layout.unflatten(leaves.values()))

        return jax.jvp(of_varied, [values[i] for i in varied], [dots[i] for i in varied])

    fast.defjvp(plain_derivative, symbolic_zeros=True)
    return fast


def run_window(
    system: FullSystem, backend: Backend, keep: Keep, window: Window, key: Key
) -> Outputs:
    """Filter a whole trial in one traceable call."""
    backend = backend.prepare(system, window.inputs is not None)
    return scan_bins(system, backend, keep, start(system, backend, key), window)[1]


@partial(jax.jit, static_argnames="has_inputs")
def begin(
    system: FullSystem, backend: Backend, key: Key, has_inputs: bool
) -> tuple[FullSystem, Backend, Carry]:
    """The fast model, the prepared backend and the first carry, for a run of many calls."""
    system = system.accelerated()
    backend = backend.prepare(system, has_inputs)
    return system, backend, start(system, backend, key)


@cache
def _compiled(function: Callable, static: tuple[str, ...], is_small: bool) -> Callable:
    options: Any = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if is_small else None
    return jax.jit(function, static_argnames=static, compiler_options=options)


def jit_for(carry: Carry, function: Callable, *static: str) -> Callable:
    """``jax.jit(function)``, for calls from outside any transformation.

    On a CPU, XLA splits even a kernel of a few microseconds over threads, which then wait for each
    other longer than they work. So for a small state, that is turned off.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(carry.state))
    return _compiled(function, static, size <= _SMALL_STATE)
