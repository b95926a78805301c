"""The unconstrained space in which trainable leaves are learned."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from snpf_dynamax._module import is_concrete
from snpf_dynamax._types import Params
from snpf_dynamax.inference.full_system import FullSystem
from snpf_dynamax.inference.protocol import Backend

Values = dict[str, Array]
"""Unconstrained values by name, such as ``"emissions.centers"`` or ``"backend.gain"``."""


def named_leaves(tree: Params) -> dict[str, Any]:
    """The leaves of params or props, by names such as ``"emissions.centers"``."""
    return {
        f"{group}.{name}": leaf
        for group, leaves in tree._asdict().items()
        for name, leaf in leaves._asdict().items()
    }


def with_leaves(params: Params, leaves: dict[str, Any]) -> Params:
    """``params`` with the named leaves replaced."""
    for path, value in leaves.items():
        group, name = path.split(".")
        params = params._replace(**{group: getattr(params, group)._replace(**{name: value})})
    return params


@dataclass(frozen=True)
class Space:
    """Which leaves are trainable, and their constraints. Frozen leaves are never touched."""

    constrainers: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, params: Params, props: Params, backend: Backend | None = None) -> "Space":
        rules = named_leaves(props)
        if rules.keys() != named_leaves(params).keys():
            raise ValueError("props do not match params; take both from model.initialize()")
        free = [(name, rule.constrainer) for name, rule in rules.items() if rule.trainable]
        free += [(f"backend.{name}", None) for name in (backend.learnable() if backend else {})]
        if not free:
            raise ValueError("every leaf is frozen; set trainable = True on one in props")
        return cls(tuple(free))

    @property
    def groups(self) -> frozenset[str]:
        """Which of initial, dynamics, emissions and backend have a trainable leaf."""
        return frozenset(name.partition(".")[0] for name, _ in self.constrainers)

    def values(self, params: Params, backend: Backend | None = None) -> Values:
        """The trainable leaves, unconstrained."""
        leaves = named_leaves(params)
        leaves |= {f"backend.{k}": v for k, v in (backend.learnable() if backend else {}).items()}
        values = {}
        for name, constrainer in self.constrainers:
            values[name] = constrainer.inverse(leaves[name]) if constrainer else leaves[name]
            if is_concrete(values[name]) and not np.isfinite(values[name]).all():
                raise ValueError(
                    f"params.{name} is on or past the edge of its constraint; start it inside "
                    "(above zero), or freeze it"
                )
        return values

    def constrained(self, values: Values) -> dict[str, Array]:
        # A bijector caches by the identity of its input, so it is given a fresh array.
        return {
            name: rule(values[name] + 0) if rule else values[name]
            for name, rule in self.constrainers
        }

    def params(self, values: Values, params: Params) -> Params:
        """``params`` with the trainable leaves set from ``values``."""
        leaves = self.constrained(values).items()
        return with_leaves(params, {k: v for k, v in leaves if not k.startswith("backend.")})

    def backend(self, values: Values, backend: Backend) -> Backend:
        """``backend`` with its learnable attributes set from ``values``."""
        learned = {name: values[f"backend.{name}"] for name in backend.learnable()}
        return backend.replace(**learned) if learned else backend

    def system(self, values: Values, system: FullSystem) -> FullSystem:
        """The model at ``values``, with no table that could go stale."""
        return system.with_params(self.params(values, system.params))


def check_learned(values: Any, when: str) -> None:
    """Raise if learning has left the finite numbers."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        raise FloatingPointError(
            f"learning gave NaN or infinity {when}; lower the learning rate, start nearer, "
            "or freeze more leaves"
        )
