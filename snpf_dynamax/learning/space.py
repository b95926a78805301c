"""The unconstrained space in which trainable leaves are learned."""

from collections.abc import Iterable
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, PyTree

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.pytrees import is_concrete, leaves_by_name
from snpf_dynamax.core.tfp import tfb
from snpf_dynamax.core.types import Params, Props
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.component import ParameterProperties

Values = dict[str, Array]
"""Unconstrained values by name, such as ``"emissions.centers"`` or ``"backend.gain"``."""

_OF_BACKEND = "backend."


def named_leaves(tree: Params | Props) -> dict[str, PyTree]:
    """The leaves of params or props, by names such as ``"emissions.centers"``."""
    return leaves_by_name(tree, is_leaf=lambda node: isinstance(node, ParameterProperties))


def with_leaves(params: Params, leaves: dict[str, Array]) -> Params:
    """``params`` with the named leaves replaced."""
    return jax.tree.unflatten(jax.tree.structure(params), (named_leaves(params) | leaves).values())


def _backend_leaves(backend: Backend | None) -> Values:
    if backend is None:
        return {}
    return {_OF_BACKEND + name: value for name, value in backend.learnable().items()}


@dataclass(frozen=True)
class Groups:
    """Which parts of a model a log probability has to cover."""

    initial: bool = True
    dynamics: bool = True
    emissions: bool = True

    @classmethod
    def from_names(cls, names: Iterable[str]) -> "Groups":
        """The parts that these leaves belong to."""
        groups = {name.partition(".")[0] for name in names}
        return cls("initial" in groups, "dynamics" in groups, "emissions" in groups)


@dataclass(frozen=True)
class Space:
    """Which leaves are trainable, and their constraints. Frozen leaves are never touched."""

    constrainers: tuple[tuple[str, "tfb.Bijector | None"], ...]

    @classmethod
    def from_params(cls, params: Params, props: Props, backend: Backend | None = None) -> "Space":
        rules = named_leaves(props)
        if rules.keys() != named_leaves(params).keys():
            raise ValueError("props do not match params; take both from model.initialize()")
        free = [(name, rule.constrainer) for name, rule in rules.items() if rule.trainable]
        free += [(name, None) for name in _backend_leaves(backend)]
        if not free:
            raise ValueError("every leaf is frozen; set trainable = True on one in props")
        return cls(tuple(free))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.constrainers)

    @property
    def groups(self) -> Groups:
        """The parts that have a trainable leaf."""
        return Groups.from_names(self.names)

    def are_free(self, names: Iterable[str]) -> bool:
        """Whether these leaves are all trainable, with no constraint."""
        return all((name, None) in self.constrainers for name in names)

    def without(self, names: Iterable[str]) -> "Space":
        return Space(tuple(pair for pair in self.constrainers if pair[0] not in set(names)))

    def values(self, params: Params, backend: Backend | None = None) -> Values:
        """The trainable leaves, unconstrained."""
        leaves = named_leaves(params) | _backend_leaves(backend)
        values = {}
        for name, constrainer in self.constrainers:
            values[name] = constrainer.inverse(leaves[name]) if constrainer else leaves[name]
            if is_concrete(values[name]) and not np.isfinite(values[name]).all():
                raise ValueError(
                    f"params.{name} is on or past the edge of its constraint; start it inside "
                    "(above zero), or freeze it"
                )
        return values

    def params(self, values: Values, params: Params) -> Params:
        """``params`` with the trainable leaves set from ``values``."""
        leaves = {}
        for name, constrainer in self.constrainers:
            if not name.startswith(_OF_BACKEND):
                # A bijector caches by the identity of its input, so it is given a fresh array.
                leaves[name] = constrainer(values[name] + 0) if constrainer else values[name]
        return with_leaves(params, leaves)

    def backend(self, values: Values, backend: Backend) -> Backend:
        """``backend`` with its learnable attributes set from ``values``."""
        learned = {name: values[_OF_BACKEND + name] for name in backend.learnable()}
        return backend.replace(**learned) if learned else backend

    def system(self, values: Values, system: BoundModel) -> BoundModel:
        """The model at ``values``, with no table that could go stale."""
        return system.with_params(self.params(values, system.params))


def check_has_gradient(backend: Backend) -> None:
    """Refuse to climb a likelihood whose gradient would be wrong."""
    if not backend.has_gradient:
        raise ValueError(
            f"the gradient of {type(backend).__name__}'s likelihood would be wrong; "
            "learn with CalibratedNPF, BPF, ADF or GridFilter"
        )


def check_learned(values: PyTree, when: str) -> None:
    """Raise if learning has left the finite numbers."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        raise FloatingPointError(
            f"learning gave NaN or infinity {when}; lower the learning rate, start nearer, "
            "or freeze more leaves"
        )
