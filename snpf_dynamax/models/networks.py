"""Parameters that are whole pytrees, such as an Equinox or a Flax network."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, PyTreeDef
from jaxtyping import PyTree


def is_pytree(value: object) -> bool:
    """Whether it is a nest of parameters, and not one array that is written as nested lists."""
    if jax.tree_util.all_leaves([value]):
        return False
    if type(value) in (list, tuple):
        is_even = len({_shape(item) for item in value}) <= 1  # type: ignore[attr-defined]
        return not is_even or any(map(is_pytree, value))  # type: ignore[call-overload]
    return not (isinstance(value, tuple) and all(map(np.isscalar, value)))


def _shape(value: object) -> tuple[int, ...]:
    if type(value) in (list, tuple):
        return (len(value), *(_shape(value[0]) if value else ()))  # type: ignore[arg-type,index]
    return getattr(value, "shape", ())


def is_learnable(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, float) if dtype is None else jnp.issubdtype(dtype, jnp.floating)


class _Constant:
    """A leaf that is no parameter, such as an activation function or an array of indices."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constant) or type(other.value) is not type(self.value):
            return False
        return self.value is other.value or bool(np.array_equal(self.value, other.value))  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash(type(self.value))


class _Skeleton(NamedTuple):
    layout: PyTreeDef
    constants: tuple[_Constant | None, ...]
    """For each leaf; ``None`` where it is learned."""
    names: tuple[str, ...]
    """Of the learned leaves."""


@jax.tree_util.register_pytree_with_keys_class
class Network:
    """A pytree whose constant leaves are hidden from JAX. It is called and read like the pytree."""

    def __init__(self, skeleton: _Skeleton, leaves: Iterable[PyTree]) -> None:
        self._skeleton, self._leaves = skeleton, tuple(leaves)

    @classmethod
    def around(cls, tree: PyTree) -> PyTree:
        """A tree whose leaves are all learnable needs none, and is returned."""
        entries, layout = jax.tree.flatten_with_path(tree)
        learned = [(path, leaf) for path, leaf in entries if is_learnable(leaf)]
        if len(learned) == len(entries):
            return tree
        constants = tuple(None if is_learnable(leaf) else _Constant(leaf) for _, leaf in entries)
        names = tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in learned)
        return cls(_Skeleton(layout, constants, names), [leaf for _, leaf in learned])

    def unwrap(self) -> PyTree:
        layout, constants, _ = self._skeleton
        learned = iter(self._leaves)
        return jax.tree.unflatten(layout, [x.value if x else next(learned) for x in constants])

    def __call__(self, *args: object, **kwargs: object) -> PyTree:
        return self.unwrap()(*args, **kwargs)

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.unwrap(), name)

    def __getitem__(self, key: object) -> PyTree:
        return self.unwrap()[key]

    def __repr__(self) -> str:
        return repr(self.unwrap())

    def tree_flatten_with_keys(self) -> tuple[list[tuple[DictKey, PyTree]], _Skeleton]:
        return list(
            zip(map(DictKey, self._skeleton.names), self._leaves, strict=True)
        ), self._skeleton

    @classmethod
    def tree_unflatten(cls, skeleton: _Skeleton, leaves: Iterable[PyTree]) -> "Network":
        return cls(skeleton, leaves)
