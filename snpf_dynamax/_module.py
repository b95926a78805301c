"""The pytree base class of components and backends."""

from typing import Any, Self

import jax
import numpy as np

_TRACED = "_traced_fields"


class Module:
    """An object that can be an argument of ``jax.jit``.

    Attributes that hold arrays, dicts or other modules are traced. The rest (numbers, strings,
    functions) must be hashable and are compile-time constants. Two modules that differ only in
    their arrays' values share one compilation.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)

    @classmethod
    def _unflatten(cls, layout: tuple, children: Any) -> Self:
        traced, constants = layout
        module = object.__new__(cls)
        # JAX may put placeholders in the leaves, so their names cannot be inferred again.
        vars(module).update(constants, **dict(zip(traced, children, strict=True)))
        vars(module)[_TRACED] = traced
        return module

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        module = object.__new__(type(self))
        vars(module).update(vars(self), **changes)
        vars(module).pop(_TRACED, None)
        return module


def _is_traced(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_is_traced, value))
    return isinstance(value, np.ndarray | jax.Array | dict | Module)


def _flatten(module: Module) -> tuple[list, tuple]:
    fields = dict(vars(module))
    traced = fields.pop(_TRACED, None)
    if traced is None:
        traced = tuple(sorted(name for name, value in fields.items() if _is_traced(value)))
    children = [fields.pop(name) for name in traced]
    return children, (traced, tuple(sorted(fields.items())))


def is_concrete(tree: Any) -> bool:
    """Whether every value is known now, that is, no JAX transformation is tracing it."""
    if tree is None or type(tree) is np.ndarray:  # spares a stream the search
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast_floats(tree: Any, dtype: Any) -> Any:
    """``tree`` with its floating-point leaves as JAX arrays of ``dtype``."""

    def cast(leaf: Any) -> jax.Array:
        is_float = jax.numpy.issubdtype(jax.numpy.result_type(leaf), np.floating)
        return jax.numpy.asarray(leaf, dtype if is_float else None)

    return jax.tree.map(cast, tree)


def strongly_typed(leaf: Any) -> jax.Array:
    """An array with a fixed dtype. A weak one would compile again once a step had fixed it."""
    return jax.lax.convert_element_type(leaf, jax.numpy.result_type(leaf))
