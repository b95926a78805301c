"""Factorisations of covariances that may be singular or span many orders of magnitude."""

from collections.abc import Iterable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.core.cholesky import cholesky, factor_by_columns, solve_lower
from snpf_dynamax.core.types import Covariance

_THIN = 6  # rows; past this many, one matrix product is quicker than a product for each row


def variance_floor(dtype: jnp.dtype) -> float:
    """A variance that is negligible, yet whose root has a finite derivative."""
    return float(jnp.finfo(dtype).tiny) ** 0.6


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """``top / bottom``. JAX's own derivative squares ``bottom``, which tiny ones do not survive."""
    return top / bottom


@quotient.defjvp
def _quotient_slope(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value = quotient(*primals)
    return value, (tangents[0] - value * tangents[1]) / primals[1]


def largest(values: Float[Array, "count ..."]) -> Array:
    """The maximum along the first axis, for code that is differentiated.

    The derivative of ``max`` looks for the values that equal it. If XLA has recomputed them with
    other rounding it finds none, and gives NaN.
    """
    return jnp.take_along_axis(values, values.argmax(axis=0)[None], axis=0)[0]


def safe_cholesky(covariance: Covariance, ridge: float = 0.0) -> Covariance:
    """The lower Cholesky factor, after adding a share ``ridge`` of each variance to itself.

    A little is always added, in proportion to each coordinate's own scale, so that rounding
    cannot make the matrix indefinite.
    """
    dim = covariance.shape[-1]
    share = ridge + 8 * dim * float(jnp.finfo(covariance.dtype).eps)
    identity = jnp.eye(dim, dtype=covariance.dtype)
    padded = covariance * (1 + share * identity) + variance_floor(covariance.dtype) * identity
    return cholesky(padded)


def semidefinite_root(covariance: Covariance) -> Covariance:
    """A lower factor of a singular covariance, which rounding may have made slightly indefinite."""
    share = 8 * len(covariance) * float(jnp.finfo(covariance.dtype).eps)
    variances = jnp.maximum(jnp.diag(covariance), 0)
    root = factor_by_columns(covariance, share * variances + variance_floor(covariance.dtype))
    # A pivot that is mostly rounding must not give a coordinate more than its own variance.
    limits = jnp.sqrt(variances + variance_floor(covariance.dtype))[:, None]
    return jnp.clip(root, -limits, limits)


def solve_covariance(
    covariance: Covariance, right: Float[Array, "dim columns"], ridge: float = 0.0
) -> Float[Array, "dim columns"]:
    """``covariance⁻¹ right``."""
    return solve_factored(safe_cholesky(covariance, ridge), right)


def solve_factored(factor: Covariance, right: Float[Array, "dim columns"]) -> Array:
    """``(factor factorᵀ)⁻¹ right``."""
    return solve_lower(factor, solve_lower(factor, right), transposed=True)


def inner_products(
    left: Float[Array, "rows particles"], right: Float[Array, "columns particles"]
) -> Float[Array, "rows columns"]:
    """``left @ right.T``.

    XLA hands a matrix product to its thread pool, which costs more than a thin product does, and
    compiles a matrix-vector product in place.
    """
    if len(right) > _THIN:
        return left @ right.T
    return jnp.stack([left @ row for row in right], axis=1)


def mix_rows(
    matrix: Float[Array, "rows columns"], right: Float[Array, "columns particles"]
) -> Float[Array, "rows particles"]:
    """``matrix @ right``, kept away from the thread pool as in ``inner_products``."""
    if len(right) <= _THIN:
        return add_up(matrix[:, column, None] * row for column, row in enumerate(right))
    if len(matrix) <= _THIN:
        return jnp.stack([row @ right for row in matrix])
    return matrix @ right


def transposed(matrix: Float[Array, "rows columns"]) -> Float[Array, "columns rows"]:
    """``matrix.T``, for the left of a product, where XLA would fold it in and run far slower."""
    return lax.optimization_barrier(matrix.T)


def add_up(rows: Iterable[Array]) -> Array:
    """The sum of a few rows. XLA fuses it with its neighbours, as it does not a short reduction."""
    return reduce(jnp.add, rows)


def symmetrize(matrix: Float[Array, "... dim dim"]) -> Float[Array, "... dim dim"]:
    """The symmetric part."""
    return (matrix + matrix.mT) / 2
