"""How the driver is compiled: with which paths, and on how many threads."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

Result = TypeVar("Result")

_SMALL_STATE = 8192  # numbers; up to here a bin's kernels take microseconds


def with_fast_paths(function: Callable[..., Result]) -> Callable[..., Result]:
    """Give ``function(system, ...)`` the model's fast paths, unless it is being differentiated."""
    fast = jax.custom_jvp(lambda system, *rest: function(system.accelerated(), *rest))

    def plain_derivative(primals: PyTree, tangents: PyTree) -> tuple[Result, Result]:
        values, layout = jax.tree.flatten(primals)
        dots = jax.tree.leaves(tangents)
        varied = [place for place, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

        def of_varied(*changed: Array) -> Result:
            leaves = list(values)
            for place, value in zip(varied, changed, strict=True):
                leaves[place] = value
            return function(*jax.tree.unflatten(layout, leaves))

        return jax.jvp(of_varied, [values[i] for i in varied], [dots[i] for i in varied])

    fast.defjvp(plain_derivative, symbolic_zeros=True)
    return fast


@cache
def _compiled(
    function: Callable[..., Result], static: tuple[str, ...], is_small: bool
) -> Callable[..., Result]:
    options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if is_small else None
    return jax.jit(function, static_argnames=static, compiler_options=options)


def jit_for(state: PyTree, function: Callable[..., Result], *static: str) -> Callable[..., Result]:
    """``jax.jit(function)``, for calls from outside any transformation.

    On a CPU, XLA splits even a kernel of a few microseconds over threads, which then wait for each
    other longer than they work. So for a small carried ``state``, that is turned off.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(state))
    return _compiled(function, static, size <= _SMALL_STATE)
