"""Spreading trials or particles over a ``jax.sharding.Mesh``, on one host or many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from snpf_dynamax._module import is_concrete
from snpf_dynamax._types import Key
from snpf_dynamax.inference.driver import Keep, Outputs
from snpf_dynamax.inference.filtering import run_traced
from snpf_dynamax.inference.full_system import FullSystem
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.trials import Trial, stack_trials

AXIS = "devices"


def flatten_mesh(mesh: Mesh) -> Mesh:
    """All the mesh's devices along one axis that the compiler partitions by itself."""
    return Mesh(mesh.devices.ravel(), (AXIS,), axis_types=(AxisType.Auto,))


def place(tree: Any, mesh: Mesh, split: bool = False) -> Any:
    """Arrays that every process holds, copied to the mesh's devices or split along axis 0."""
    sharding = NamedSharding(mesh, PartitionSpec(AXIS) if split else PartitionSpec())

    def put(leaf: Any) -> Any:
        if not is_concrete(leaf):
            return leaf
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(put, tree)


def map_trials(function: Callable[..., Any], mesh: Mesh | None, shared: Any, trials: Any) -> Any:
    """``function(shared, trial)`` for each trial, with the trials split over any mesh.

    Each device takes its trials in turn: under ``vmap`` every bin would pay for the rare branches.
    """

    def in_turn(shared: Any, trials: Any) -> Any:
        return lax.map(partial(function, shared), trials)

    if mesh is None:
        return in_turn(shared, trials)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    spread = jax.shard_map(
        in_turn, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(spread(shared, trials), NamedSharding(mesh, whole))


def padded_count(count: int, mesh: Mesh | None) -> int:
    """The number of trials, rounded up to fill every device."""
    return count if mesh is None else count + -count % mesh.size


@partial(jax.jit, static_argnames=("keep", "mesh"))
def _run_stacked(shared: tuple[FullSystem, Backend], keep: Keep, mesh: Any, trials: Any) -> Outputs:
    def run(shared: tuple[FullSystem, Backend], trial: Any) -> Outputs:
        window, length, key_data = trial
        return run_traced(*shared, keep, window, length, jax.random.wrap_key_data(key_data))

    return map_trials(run, mesh, shared, trials)


def run_trials(
    system: FullSystem,
    backend: Backend,
    keep: Keep,
    trials: list[Trial],
    keys: Key,
    mesh: Mesh | None,
) -> list[Outputs]:
    """Filter a batch in one call. Every process gets every trial's outputs."""
    count = padded_count(len(trials), mesh)
    padding = count - len(trials)
    lengths = np.pad([len(trial) for trial in trials], (0, padding))
    key_data = jnp.pad(jax.random.key_data(keys), ((0, padding), (0, 0)))
    shared, stacked = (system, backend), (stack_trials(trials, count), lengths, key_data)
    if mesh is not None:
        mesh = flatten_mesh(mesh)
        shared, stacked = place(shared, mesh), place(stacked, mesh, split=True)
    outputs = _fetch(_run_stacked(shared, keep, mesh, stacked))
    longest = int(lengths.max())

    def of_trial(index: int) -> Outputs:
        padding = longest - len(trials[index])
        return jax.tree.map(lambda x: x[index, : x.shape[1] - padding], outputs)

    return [of_trial(index) for index in range(len(trials))]


@partial(jax.jit, static_argnames=("keep", "mesh"))
def _run_spread(shared: tuple, keep: Keep, mesh: Mesh) -> Outputs:
    system, backend, window, key_data = shared
    system = system.replace(sharding=NamedSharding(mesh, PartitionSpec(None, AXIS)))
    key = jax.random.wrap_key_data(key_data)
    outputs = run_traced(system, backend, keep, window, len(window.counts), key)
    return lax.with_sharding_constraint(outputs, NamedSharding(mesh, PartitionSpec()))


def run_particles(
    system: FullSystem, backend: Backend, keep: Keep, trial: Trial, key: Key, mesh: Mesh
) -> Outputs:
    """Filter one trial with its particles split over the mesh."""
    count = getattr(backend, "num_particles", None)
    if count is None or count % (2 * mesh.size):
        raise ValueError(
            f"num_particles is {count}; to spread one trial over {mesh.size} devices, use a "
            f"particle backend with a multiple of {2 * mesh.size}"
        )
    mesh = flatten_mesh(mesh)
    shared = system, backend, trial.window(0, len(trial)), jax.random.key_data(key)
    return _fetch(_run_spread(place(shared, mesh), keep, mesh))


def _fetch(outputs: Outputs) -> Outputs:
    return jax.device_get(outputs) if is_concrete(outputs) else outputs
