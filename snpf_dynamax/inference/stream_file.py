"""A stream's state in a file.

Each array is saved under its path in the state, such as ``carry.state.particles``. A field that a
later release adds is not among an old file's names, and keeps its starting value. A file may hold
several streams, and each name starts with its stream's number.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from snpf_dynamax.core.archives import Archive, Format
from snpf_dynamax.core.backend import Backend, Gaussian
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.pytrees import leaves_by_name
from snpf_dynamax.inference import fingerprint
from snpf_dynamax.models.bound import BoundModel

_FORMAT = Format("stream", version=2)

# Version 1 numbered its arrays. These are the fields that our types then had, in their order.
_VERSION_1_FIELDS = {
    "Snapshot": ("carry", "last"),
    "Gaussian": ("mean", "covariance"),
    "Carry": ("state", "history", "index", "key"),
    "WeightedParticles": ("particles", "log_weights"),
    "Ensemble": ("particles", "backlog"),
    "Flock": ("particles",),
    "Learner": ("filter", "memory", "values", "optimizer_state", "score"),
    "Remembered": ("state", "history"),
    "Replay": ("start", "bins"),
    "Bin": ("counts", "seconds", "log_constant", "inputs", "index"),
    "NewtonState": ("updates", "fit", "recent"),
    "DiagonalState": ("information", "recent"),
    "Quadratic": ("information", "score", "travelled"),
    "Recent": ("score", "variance"),
}
# A Gaussian filter's mean can leave the arena, but not by its width and this many deviations.
_FARTHEST_OUTSIDE = 10.0


class Snapshot(NamedTuple):
    """A stream's arrays."""

    carry: PyTree
    last: Gaussian


class Clock(NamedTuple):
    """How far a stream has come."""

    num_bins: int
    marginal_loglik: float
    start_time: float


class Owner(NamedTuple):
    """What a stream's state belongs to."""

    system: BoundModel
    backend: Backend
    learned: tuple[str, ...] = ()
    """The names of the leaves that it learns."""


def save(path: PathLike, streams: list[tuple[Owner, Snapshot, Clock]]) -> None:
    """Write each stream's state, with what identifies its owner."""
    arrays, metadata = zip(*(_contents(*stream) for stream in streams), strict=True)
    _FORMAT.write(path, _numbered(arrays), {"streams": metadata})


def _numbered(streams: Iterable[dict[str, PyTree]]) -> dict[str, PyTree]:
    return {
        f"{number}.{name}": values
        for number, arrays in enumerate(streams)
        for name, values in arrays.items()
    }


def _contents(
    owner: Owner, snapshot: Snapshot, clock: Clock
) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
    state = leaves_by_name(snapshot)
    probes = fingerprint.draw_probes(owner.system, snapshot.last)
    identity = {
        "probe.states": probes.states,
        "probe.noise": probes.noise,
        "probe.answers": fingerprint.answers(owner.system, probes),
        "frame": owner.backend._state_frame(),
    }
    metadata = clock._asdict() | {
        "of": fingerprint.digest(owner.system, owner.backend),
        "learned": owner.learned,
        "names": list(state),
    }
    return state | identity, metadata


def load(path: PathLike, streams: list[tuple[Owner, Snapshot]]) -> list[tuple[Snapshot, Clock]]:
    """Read states of any version into the layouts of fresh ones, if they belong to the owners."""
    archive = replace(_FORMAT, migrations={1: partial(_from_version_1, *streams[0])}).read(path)
    if len(archive.value("streams")) != len(streams):
        raise _foreign(archive, "another number of models")
    found = []
    for number, metadata in enumerate(archive.value("streams")):
        prefix = f"{number}."
        arrays = {name.removeprefix(prefix): values for name, values in archive.arrays.items()}
        found.append(_state(replace(archive, arrays=arrays, metadata=metadata), *streams[number]))
    return found


def _state(archive: Archive, owner: Owner, fresh: Snapshot) -> tuple[Snapshot, Clock]:
    if archive.value("of") != fingerprint.digest(owner.system, owner.backend):
        raise _foreign(archive, "other params, another backend or another dtype")
    if tuple(archive.value("learned")) != owner.learned:
        raise _foreign(archive, "other trainable leaves")
    leaves = leaves_by_name(fresh)
    for name in archive.value("names"):
        saved, new = archive.array(name), leaves.get(name)
        if new is None or (saved.shape, saved.dtype) != (new.shape, new.dtype):
            raise _foreign(archive, "other settings of its backend or its learning")
        leaves[name] = saved
    snapshot = jax.tree.unflatten(jax.tree.structure(fresh), map(jnp.asarray, leaves.values()))
    if not _has_same_model(archive, owner, snapshot.last):
        raise _foreign(archive, "other walls, dynamics, rates or grid bounds")
    return snapshot, Clock(*map(archive.value, Clock._fields))


def _foreign(archive: Archive, what: str) -> ValueError:
    return ValueError(f"{archive.path} was saved with {what}; make the stream as it was made then")


def _has_same_model(archive: Archive, owner: Owner, last: Gaussian) -> bool:
    system = owner.system
    if archive.metadata.get("unprobed"):
        return _is_near_the_arena(system, last)
    probes = fingerprint.Probes(
        jnp.asarray(archive.array("probe.states")), jnp.asarray(archive.array("probe.noise"))
    )
    if (len(probes.states), len(probes.noise)) != (system.state_dim, system.noise_dim):
        return False
    found = np.asarray(fingerprint.answers(system, probes))
    frame, saved_frame = owner.backend._state_frame(), archive.array("frame")
    same_frame = frame.shape == saved_frame.shape and np.allclose(frame, saved_frame, 1e-4, 0)
    return same_frame and fingerprint.same_answers(archive.array("probe.answers"), found)


def _is_near_the_arena(system: BoundModel, last: Gaussian) -> bool:
    """All that can be checked of a file with no probes."""
    box = system.bounds()
    if box is None:
        return True
    low, high = np.asarray(box)
    mean, deviations = last.mean[: len(low)], np.sqrt(np.diag(last.covariance))[: len(low)]
    slack = high - low + _FARTHEST_OUTSIDE * deviations
    return bool(np.all((mean >= low - slack) & (mean <= high + slack)))


def _from_version_1(owner: Owner, fresh: Snapshot, archive: Archive) -> Archive:
    names = [".".join(path) for path in _version_1_paths(fresh)]
    if len(names) != len(archive.arrays):
        raise _foreign(archive, "other params, another backend or other learning")
    arrays = {name: archive.array(f"leaf_{number}") for number, name in enumerate(names)}
    # Its backlog was likelihood that the particles' moments had already followed.
    for name in names:
        if name.endswith(".backlog"):
            arrays[name] = np.zeros_like(arrays[name])
    # Its learners worked in the leaves' own units.
    for name, leaf in leaves_by_name(fresh).items():
        if name.startswith("carry.scales."):
            arrays[name] = np.full_like(leaf, name.startswith("carry.scales.steps."))
    added = {"names": list(arrays), "learned": owner.learned, "start_time": 0.0, "unprobed": True}
    return replace(
        archive, arrays=_numbered([arrays]), metadata={"streams": [archive.metadata | added]}
    )


def _version_1_paths(tree: PyTree) -> Iterator[tuple[str, ...]]:
    """The path of each leaf that version 1 saved, in the order of its numbers."""

    def is_ours(node: object) -> bool:
        kind = type(node)
        return kind.__module__.startswith("snpf_dynamax.") and kind.__name__ in _VERSION_1_FIELDS

    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_ours):
        steps = tuple(jax.tree_util.keystr((step,), simple=True) for step in path)
        if not is_ours(node):
            yield steps
            continue
        for field in _VERSION_1_FIELDS[type(node).__name__]:
            for rest in _version_1_paths(getattr(node, field)):
                yield (*steps, field, *rest)
