"""Arithmetic on a circle. It takes NumPy and JAX arrays alike, and imports no JAX."""

from math import tau
from typing import TYPE_CHECKING, TypeVar

from numpy.typing import NDArray

if TYPE_CHECKING:
    from jax import Array

AnyArray = TypeVar("AnyArray", NDArray, "Array")


def short_way(difference: AnyArray, period: float | NDArray = tau) -> AnyArray:
    """A difference of angles, brought within half a turn of zero."""
    return difference - period * (difference / period).round()


def wrap_leading(differences: AnyArray) -> AnyArray:
    """``(dim, ...)`` differences of states, with the first coordinate taken the short way."""
    arrays = differences.__array_namespace__()
    return arrays.concatenate([short_way(differences[:1]), differences[1:]])
