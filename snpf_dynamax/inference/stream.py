"""Filtering bins as they arrive."""

import hashlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import fsum, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax._files import PathLike, read_archive, write_archive
from snpf_dynamax._types import Key
from snpf_dynamax.inference import driver
from snpf_dynamax.inference.driver import Carry, Keep, Outputs
from snpf_dynamax.inference.ensemble import moments
from snpf_dynamax.inference.full_system import FullSystem
from snpf_dynamax.inference.paths import simulate
from snpf_dynamax.inference.posterior import Posterior, check_finite, collect
from snpf_dynamax.inference.protocol import Backend, Estimate
from snpf_dynamax.inference.trials import Trial, Window, prepare_trial

FORMAT_VERSION = 1
BUFFER = 16  # bins in one compiled call, of which any number may be used
_POLL_SECONDS = 1e-3


class Forecast(NamedTuple):
    """The states and counts of the coming bins, from simulated paths."""

    state_means: Float[Array, "bins dim"]
    state_covariances: Float[Array, "bins dim dim"]
    count_means: Float[Array, "bins neurons"]
    count_variances: Float[Array, "bins neurons"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A buffer's outputs side by side. Each array fetched costs about as much as a bin's work."""

    values: Float[Array, "bins numbers"]
    layout: Any = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, outputs: Outputs) -> "Packed":
        leaves, layout = jax.tree.flatten(outputs)
        values = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
        return cls(values, layout, tuple(leaf.shape[1:] for leaf in leaves))

    def fetch(self, count: int) -> np.ndarray:
        """The first ``count`` rows. It polls at first, as a sleeping thread is slow to wake."""
        deadline = time.perf_counter() + _POLL_SECONDS * hasattr(os, "sched_yield")
        pending: Any = self.values  # JAX's type stubs leave out is_ready
        while not pending.is_ready() and time.perf_counter() < deadline:
            os.sched_yield()
        return np.asarray(self.values)[:count]

    def unpack(self, rows: np.ndarray) -> Outputs:
        """The outputs in ``rows``, which are laid out like ``values``."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(rows[:, start : start + prod(shape)].reshape(len(rows), *shape))
            start += prod(shape)
        return jax.tree.unflatten(self.layout, leaves)


def run_first_bins(one_bin: Any, carry: Any, bins: Any, count: Array) -> tuple[Any, Outputs]:
    """Like ``lax.scan`` over the first ``count`` bins, with one compilation for any count."""

    def at(index: Any) -> Any:
        return jax.tree.map(lambda x: x[index], bins)

    def body(index: Array, loop: tuple[Any, Outputs]) -> tuple[Any, Outputs]:
        carry, outputs = one_bin(loop[0], at(index))
        return carry, jax.tree.map(lambda all, one: all.at[index].set(one), loop[1], outputs)

    shapes = jax.eval_shape(one_bin, carry, at(0))[1]
    empty = jax.tree.map(lambda x: jnp.zeros((len(bins.counts), *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, body, (carry, empty))


def _advance(
    layout: Any, leaves: list, keep: Keep, carry: Carry, window: Window, count: Array
) -> tuple[Carry, Packed]:
    system, backend = layout.unflatten(leaves)

    def one_bin(carry: Carry, bin: Any) -> tuple[Carry, Outputs]:
        # The barrier keeps the noise's rounding the same as when a block draws it.
        noise = lax.optimization_barrier(driver.draw_noise(system, backend, carry, bin.index))
        return driver.step(system, backend, keep, carry, bin, noise)

    carry, outputs = run_first_bins(one_bin, carry, window.to_bins(system, carry.index), count)
    return carry, Packed.of(driver.tidy(outputs))


class Stream:
    """A filter that takes any number of bins at a time. Make one with ``model.stream``.

    With the same key it gives the numbers of ``model.filter``, as NumPy arrays. It compiles once,
    in its first update.

    Attributes:
        num_bins: The bins seen so far.
        marginal_loglik: Their log probability.
    """

    def __init__(self, system: FullSystem, backend: Backend, keep: Keep, key: Key) -> None:
        self.num_bins, self.marginal_loglik = 0, 0.0
        self._keep, self._identity = keep, (system, backend)
        self._carry: Any
        self._system, self._backend, self._carry = self._begin(system, backend, key)
        self._leaves, self._layout = jax.tree.flatten((self._system, self._backend))
        self._last = jax.device_get(_initial_moments(system))

    @cached_property
    def _compiled(self) -> Callable:
        return driver.jit_for(self._carry, _advance, "layout", "keep")

    def _begin(
        self, system: FullSystem, backend: Backend, key: Key
    ) -> tuple[FullSystem, Backend, Any]:
        return driver.begin(system, backend, key, system.input_dim is not None)

    def _advance(self, carry: Any, window: Window, count: int) -> tuple[Any, Packed]:
        return self._compiled(
            self._layout, self._leaves, self._keep, carry, window, np.int32(count)
        )

    def _now(self) -> tuple[FullSystem, Backend, Carry]:
        return self._system, self._backend, self._carry

    def update(
        self, emissions: Any, inputs: Any = None, *, mask: Any = None, exposure: Any = None
    ) -> Posterior:
        """Filter the next ``(bins, neurons)`` counts, or one bin as ``(neurons,)``.

        The posterior covers these bins alone. If the call raises, the stream is as it was.
        """
        if np.ndim(emissions) == 1 and len(emissions) == self._system.num_neurons:
            emissions = np.asarray(emissions)[None]
            inputs = None if inputs is None else np.reshape(inputs, (1, -1))
        return self._update(prepare_trial(self._system, emissions, inputs, mask, exposure))

    def _update(self, trial: Trial) -> Posterior:
        carry, pieces = self._carry, []
        for first in range(0, len(trial), BUFFER):
            count = min(BUFFER, len(trial) - first)
            carry, piece = self._advance(carry, trial.window(first, BUFFER), count)
            pieces.append(piece.fetch(count))
        rows = np.concatenate(pieces)
        check_finite(rows, self.num_bins)
        outputs = piece.unpack(rows)
        self._backend.review(outputs["diagnostics"])
        self._carry = carry
        self._last = outputs["filtered_means"][-1], outputs["filtered_covariances"][-1]
        self.num_bins += len(trial)
        self.marginal_loglik += fsum(outputs["log_evidences"])
        return collect(outputs)

    def forecast(
        self, num_bins: int, inputs: Any = None, *, key: Key | None = None, num_paths: int = 1000
    ) -> Forecast:
        """Simulate ``num_paths`` futures of ``num_bins`` bins. The stream does not change."""
        if num_bins < 1 or num_paths < 2:
            raise ValueError(
                f"num_bins is {num_bins} and num_paths {num_paths}; ask for at least 1 and 2"
            )
        blank = np.broadcast_to(np.uint8(0), (num_bins, self._system.num_neurons))
        inputs = prepare_trial(self._system, blank, inputs).inputs
        key = jr.key(0) if key is None else key
        last = Estimate(self._last[0], self._last[1], jnp.zeros(()))
        return _forecast(*self._now(), last, inputs, key, num_bins, num_paths)

    def _fingerprint(self) -> str:
        system, backend = self._identity
        digest = hashlib.sha256(type(backend).__name__.encode())
        for leaf in jax.tree.leaves((system.params, system.dt, system.tempering)):
            digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()

    def save(self, path: PathLike) -> None:
        """Write the stream's state, atomically and without pickle. The model is not included."""
        leaves = jax.tree.leaves((self._carry, self._last))
        arrays = {f"leaf_{number}": np.asarray(leaf) for number, leaf in enumerate(leaves)}
        totals = {"num_bins": self.num_bins, "marginal_loglik": self.marginal_loglik}
        write_archive(path, "stream", FORMAT_VERSION, arrays, totals | {"of": self._fingerprint()})

    def load(self, path: PathLike) -> "Stream":
        """Resume from a state that a stream of the same model, params and backend saved."""
        arrays, metadata = read_archive(path, "stream", FORMAT_VERSION)
        layout: Any
        leaves, layout = jax.tree.flatten((self._carry, self._last))
        saved = [arrays[f"leaf_{number}"] for number in range(len(arrays))]
        same_shapes = [(x.shape, x.dtype) for x in saved] == [(x.shape, x.dtype) for x in leaves]
        if metadata["of"] != self._fingerprint() or not same_shapes:
            raise ValueError(
                f"{path} was saved with other params, another backend or another dtype; "
                "make the stream as it was made then"
            )
        self._carry, self._last = layout.unflatten([jnp.asarray(leaf) for leaf in saved])
        self.num_bins, self.marginal_loglik = metadata["num_bins"], metadata["marginal_loglik"]
        return self


_initial_moments = jax.jit(lambda system: system.initial_moments())


@partial(jax.jit, static_argnames=("num_bins", "num_paths"))
def _forecast(
    system: FullSystem,
    backend: Backend,
    carry: Carry,
    last: Estimate,
    inputs: Any,
    key: Key,
    num_bins: int,
    num_paths: int,
) -> Forecast:
    start_key, path_key = jr.split(key)
    starts = backend.sample(system, carry.state, last, start_key, num_paths)

    def add_path(totals: tuple[Array, Array], path: tuple[Key, Array]) -> tuple[Any, Array]:
        states, counts = simulate(system, *path, num_bins, inputs, carry.history, carry.index)
        counts = counts.astype(system.dtype)
        return (totals[0] + counts, totals[1] + counts**2), states

    zeros = jnp.zeros((num_bins, system.num_neurons), system.dtype)
    paths = jr.split(path_key, num_paths), starts.T
    (sums, squares), states = lax.scan(add_path, (zeros, zeros), paths)
    means, covariances = jax.vmap(partial(moments, system))(states.transpose(1, 2, 0))
    means = system.confine(means.T).T if system.periodic else means
    count_means = sums / num_paths
    return Forecast(means, covariances, count_means, squares / num_paths - count_means**2)
