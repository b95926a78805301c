"""A stream's state in a file.

Each array is saved under its path in the state, such as ``carry.state.particles``, as users' own
backends have states too. A field that a later release adds is not among an old file's keys, and
keeps its starting value. Each key starts with its stream's number, as the decoders of 0.2.0 saved a
stream for each of their models.
"""

from collections.abc import Iterator, Mapping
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

# The fields that have another name in the code than in files. The tests pin every key of ours.
_SAVED_AS = {"carry.state.silent_update.": "carry.state.coast."}

# Version 1 numbered its arrays. These are the fields that our types then had, in their order.
_VERSION_1_FIELDS = {
    "Snapshot": ("carry", "last"),
    "Gaussian": ("mean", "covariance"),
    "Carry": ("state", "history", "index", "key"),
    "WeightedParticles": ("particles", "log_weights"),
    "Ensemble": ("particles", "backlog"),
    "EnsembleState": ("particles",),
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


def by_key(snapshot: Snapshot) -> dict[str, PyTree]:
    """A stream's arrays, under their keys in a file."""
    arrays = {}
    for name, leaf in leaves_by_name(snapshot).items():
        for field, key in _SAVED_AS.items():
            name = name.replace(field, key)
        arrays[name] = leaf
    return arrays


def from_keys(fresh: Snapshot, arrays: Mapping[str, PyTree]) -> Snapshot:
    """Undo ``by_key``, into the layout of a ``fresh`` state."""
    leaves = by_key(fresh) | dict(arrays)
    return jax.tree.unflatten(jax.tree.structure(fresh), map(jnp.asarray, leaves.values()))


def _numbered(arrays: dict[str, PyTree]) -> dict[str, PyTree]:
    return {f"0.{key}": values for key, values in arrays.items()}


def save(path: PathLike, owner: Owner, snapshot: Snapshot, clock: Clock) -> None:
    """Write a stream's state, with what identifies its owner."""
    state = by_key(snapshot)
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
    _FORMAT.write(path, _numbered(state | identity), {"streams": [metadata]})


def load(path: PathLike, streams: list[tuple[Owner, Snapshot]]) -> list[tuple[Snapshot, Clock]]:
    """Read states of any version into the layouts of fresh ones, if they belong to the owners."""
    archive = replace(_FORMAT, migrations={1: partial(_from_version_1, *streams[0])}).read(path)
    if len(archive.value("streams")) != len(streams):
        raise _foreign(archive, "another number of models")
    states = []
    for number, metadata in enumerate(archive.value("streams")):
        states.append(_state(replace(archive, metadata=metadata), f"{number}.", *streams[number]))
    archive.refuse_unread()
    return states


def _state(archive: Archive, prefix: str, owner: Owner, fresh: Snapshot) -> tuple[Snapshot, Clock]:
    if archive.value("of") != fingerprint.digest(owner.system, owner.backend):
        raise _foreign(archive, "other params, another backend or another dtype")
    if tuple(archive.value("learned")) != owner.learned:
        raise _foreign(archive, "other trainable leaves")
    leaves = by_key(fresh)
    arrays = {key: archive.take(prefix + key) for key in archive.value("names")}
    for key, saved in arrays.items():
        if key not in leaves or (saved.shape, saved.dtype) != (
            leaves[key].shape,
            leaves[key].dtype,
        ):
            raise _foreign(archive, "other settings of its backend or its learning")
    snapshot = from_keys(fresh, arrays)
    if not _has_same_model(archive, prefix, owner, snapshot.last):
        raise _foreign(archive, "other walls, dynamics, rates or grid bounds")
    return snapshot, Clock(*map(archive.value, Clock._fields))


def _foreign(archive: Archive, what: str) -> ValueError:
    return ValueError(f"{archive.path} was saved with {what}; make the stream as it was made then")


def _has_same_model(archive: Archive, prefix: str, owner: Owner, last: Gaussian) -> bool:
    system = owner.system
    if archive.metadata.get("unprobed"):
        return _is_near_the_arena(system, last)
    probes = fingerprint.Probes(
        jnp.asarray(archive.take(f"{prefix}probe.states")),
        jnp.asarray(archive.take(f"{prefix}probe.noise")),
    )
    if (len(probes.states), len(probes.noise)) != (system.state_dim, system.noise_dim):
        return False
    answers = np.asarray(fingerprint.answers(system, probes))
    frame, saved_frame = owner.backend._state_frame(), archive.take(f"{prefix}frame")
    same_frame = frame.shape == saved_frame.shape and np.allclose(frame, saved_frame, 1e-4, 0)
    return same_frame and fingerprint.same_answers(archive.take(f"{prefix}probe.answers"), answers)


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
    arrays = {name: archive.take(f"leaf_{number}") for number, name in enumerate(names)}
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
        archive, arrays=_numbered(arrays), metadata={"streams": [archive.metadata | added]}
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
