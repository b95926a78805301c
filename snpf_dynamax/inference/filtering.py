"""Filtering and smoothing whole trials."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from snpf_dynamax._linalg import symmetrize
from snpf_dynamax._module import is_concrete
from snpf_dynamax._progress import progress_bar
from snpf_dynamax._types import Key
from snpf_dynamax.inference import driver
from snpf_dynamax.inference.driver import Keep, Outputs
from snpf_dynamax.inference.full_system import FullSystem
from snpf_dynamax.inference.posterior import check_finite
from snpf_dynamax.inference.protocol import Backend, Estimate
from snpf_dynamax.inference.trials import Trial, Window

MAX_OUTPUT_BYTES = 4 * 2**30
_CHUNK = 512  # bins in one compiled call: long enough to hide Python, short enough to pad


def run_trial(
    system: FullSystem, backend: Backend, keep: Keep, trial: Trial, key: Key, progress: bool
) -> Outputs:
    """Filter one trial, and smooth it if ``keep`` has ``"link"``."""
    if keep != {"moments"}:
        check_output_size(system, backend, keep, trial, key)
    if not (trial.is_concrete and is_concrete((system, backend, key, jnp.zeros(())))):
        return run_traced(system, backend, keep, trial.window(0, len(trial)), len(trial), key)
    system, backend, carry = driver.begin(system, backend, key, trial.inputs is not None)
    outputs = _run_chunks(system, backend, keep, carry, trial, progress)
    if "moments" in keep:
        backend.review(outputs["diagnostics"])
    if "link" in keep:
        smoothed = _smooth(system, backend, outputs, len(trial))
        check_finite(smoothed)
        outputs |= smoothed
    return outputs


def _run_chunks(
    system: FullSystem,
    backend: Backend,
    keep: Keep,
    carry: driver.Carry,
    trial: Trial,
    progress: bool,
) -> Outputs:
    """One compilation serves every length, and only a chunk of counts is ever dense."""
    total = len(trial)
    chunk = _CHUNK if total > 2 * driver.MAX_BLOCK else driver.MAX_BLOCK
    scan_bins = driver.jit_for(carry, driver.scan_bins, "keep")
    outputs: Any = None

    def store(first: int, piece: Outputs) -> None:
        nonlocal outputs
        size = min(chunk, total - first)
        piece = jax.tree.map(lambda x: np.asarray(x)[:size], piece)
        check_finite(piece, first)
        if outputs is None:
            outputs = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), piece)
        for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(piece), strict=True):
            whole[first : first + size] = part
        bar.update(size)

    with progress_bar(total, "Filtering", progress and total > 8 * chunk) as bar:
        pending = None
        for first in range(0, total, chunk):
            carry, piece = scan_bins(system, backend, keep, carry, trial.window(first, chunk))
            if pending is not None:
                store(*pending)  # while the device works on the next chunk
            pending = first, piece
        store(*pending)  # type: ignore[misc]
    return outputs


@partial(jax.jit, static_argnames="keep")
def run_traced(
    system: FullSystem, backend: Backend, keep: Keep, window: Window, length: Any, key: Key
) -> Outputs:
    """The same as ``run_trial`` in one traceable call. Bins from ``length`` on are padding."""

    def run(
        system: FullSystem, backend: Backend, window: Window, length: Array, key: Key
    ) -> Outputs:
        outputs = driver.run_window(system, backend, keep, window, key)
        if "link" in keep:
            prepared = backend.prepare(system, window.inputs is not None)
            outputs |= _smooth(system, prepared, outputs, length)
            del outputs["link"]
        return outputs

    return driver.with_fast_paths(run)(system, backend, window, length, key)


@jax.jit
def _smooth(system: FullSystem, backend: Backend, outputs: Outputs, length: Any) -> Outputs:
    """The backward pass."""
    filtered = outputs["filtered_means"], outputs["filtered_covariances"], outputs["log_evidences"]
    estimates = Estimate(*filtered, link=outputs["link"])
    total = len(estimates.mean)

    def at(index: Any) -> Estimate:
        return jax.tree.map(lambda x: x[index], estimates)

    def step_back(following: Any, index: Array) -> tuple[Any, Any]:
        inner = backend.smooth(system, at(index + 1).link, following, at(index))
        last = backend.smooth(system, None, None, at(index))
        return jax.tree.map(partial(jnp.where, index >= length - 1), last, inner)

    following, _ = backend.smooth(system, None, None, at(total - 1))
    means, covariances, cross = lax.scan(step_back, following, jnp.arange(total), reverse=True)[1]
    return {
        "smoothed_means": system.confine(means.T).T,
        "smoothed_covariances": symmetrize(covariances),
        "smoothed_cross_covariances": cross[:-1],
    }


def check_output_size(
    system: FullSystem, backend: Backend, keep: Keep, trial: Trial, key: Key, trials: int = 1
) -> None:
    """Refuse to store more than ``MAX_OUTPUT_BYTES``, before any of it is computed."""
    shapes = run_traced_shapes(system, backend, keep, trial.window(0, 1), key)
    size = trials * len(trial) * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if size > MAX_OUTPUT_BYTES:
        raise ValueError(
            f"storing the {' and '.join(sorted(keep))} of {len(trial):,} bins takes "
            f"{size / 2**30:.1f} GiB, past the limit of {MAX_OUTPUT_BYTES / 2**30:g} GiB; "
            "turn off keep_particles or keep_rates, use fewer particles, or split the recording"
        )


run_traced_shapes = jax.jit(driver.run_window, static_argnames="keep").eval_shape
