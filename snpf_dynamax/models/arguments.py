"""Checks of the arguments that components are built from."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.core.pytrees import is_concrete


def as_floats(name: str, value: ArrayLike) -> NDArray:
    """``value`` as an array of finite floats, or an error that names it. A tracer stays one."""
    if not is_concrete(value):
        return jnp.asarray(value, float)  # type: ignore[return-value]
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, but got {value!r}") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; give finite values")
    return array


def check_positive(name: str, value: ArrayLike) -> None:
    """Refuse zero and negative entries."""
    if is_concrete(value) and np.any(as_floats(name, value) <= 0):
        raise ValueError(f"{name} must be positive, but got {np.min(value):g}")


def check_shape(name: str, value: ArrayLike | None, *allowed: tuple[int, ...]) -> None:
    """Refuse any shape but the allowed ones."""
    if value is not None and np.shape(value) not in allowed:
        options = " or ".join(str(shape) for shape in dict.fromkeys(allowed))
        raise ValueError(f"{name} has shape {np.shape(value)}; give it shape {options}")


def neurons_and_dim(name: str, matrix: ArrayLike) -> tuple[int, int]:
    """The shape of an argument that has one row for each neuron."""
    shape = np.shape(matrix)
    if len(shape) != 2:
        raise ValueError(
            f"{name} has shape {shape}; give it shape (neurons, dim), "
            f"such as {name}[:, None] for one dimension"
        )
    return shape[0], shape[1]
