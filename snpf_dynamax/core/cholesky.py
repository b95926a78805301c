"""Cholesky factors and triangular solves that never make a batched call to LAPACK.

On a CPU such a call splits its batch over XLA's thread pool, and waits. When as many run at once as
there are threads, none finishes. So one matrix goes to LAPACK, and under ``vmap`` all go through a
loop over columns. Use nothing of ``jnp.linalg`` that factorises.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from snpf_dynamax.core.types import Covariance, Index, State

Columns = Float[Array, "dim columns"]

_SOLVED_AT_ONCE = 1023  # numbers; for more, OpenBLAS starts threads that spin while they wait


def factor_by_columns(matrix: Covariance, least_pivots: State | None = None) -> Covariance:
    """Cholesky's algorithm. A column whose pivot is under its least is left at zero."""
    rows = jnp.arange(len(matrix))

    def add_column(column: Index, factor: Covariance) -> Covariance:
        rest = matrix[:, column] - (factor * factor[column]).sum(axis=1)
        is_kept = True if least_pivots is None else rest[column] > least_pivots[column]
        scaled = rest / jnp.sqrt(jnp.where(is_kept, rest[column], 1))
        return factor.at[:, column].set(jnp.where(is_kept & (rows >= column), scaled, 0))

    return lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix))


@custom_vmap
def _factor(matrix: Covariance) -> Covariance:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


@_factor.def_vmap
def _factor_each(size: int, is_batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    return jax.vmap(factor_by_columns)(matrices), True


@jax.custom_jvp
def cholesky(matrix: Covariance) -> Covariance:
    """The lower factor ``L`` of ``matrix = L Lᵀ``. It has NaN unless the matrix is definite."""
    return jnp.sqrt(matrix) if len(matrix) == 1 else _factor(matrix)


@cholesky.defjvp
def _cholesky_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """``dL = L Φ(L⁻¹ dA L⁻ᵀ)``, where ``Φ`` keeps the lower triangle and halves its diagonal."""
    factor = cholesky(*primals)
    inverse, identity = invert_lower(factor), jnp.eye(len(factor), dtype=factor.dtype)
    white = inverse @ tangents[0] @ inverse.T
    return factor, factor @ (jnp.tril(white + white.T) / (2 + 2 * identity))


def _invert_by_rows(factor: Covariance) -> Covariance:
    def add_row(row: Index, inverse: Covariance) -> Covariance:
        rest = (jnp.arange(len(factor)) == row) - (factor[row][:, None] * inverse).sum(axis=0)
        return inverse.at[row].set(rest / factor[row, row])

    return lax.fori_loop(0, len(factor), add_row, jnp.zeros_like(factor))


def _substitute(transposed: bool, factor: Covariance, right: Columns) -> Columns:
    """By LAPACK, a few columns at a time."""
    solve = partial(solve_triangular, factor, lower=True, trans=int(transposed))
    dim, count = right.shape
    width = max(_SOLVED_AT_ONCE // dim, 1)
    if count <= width:
        return solve(right)
    groups = jnp.pad(right, ((0, 0), (0, -count % width))).reshape(dim, -1, width)
    return lax.map(solve, groups.swapaxes(0, 1)).swapaxes(0, 1).reshape(dim, -1)[:, :count]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve_lower(factor: Covariance, right: Columns, transposed: bool = False) -> Columns:
    """``factor⁻¹ right`` for a lower triangular factor, or for its transpose."""
    if len(factor) == 1:
        return right / factor
    solve = custom_vmap(partial(_substitute, transposed))

    def by_inverse(factor: Covariance, right: Columns) -> Columns:
        inverse = _invert_by_rows(factor)
        return (inverse.T if transposed else inverse) @ right

    @solve.def_vmap
    def solve_each(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return jax.vmap(by_inverse, [0 if flag else None for flag in is_batched])(*arrays), True

    return solve(factor, right)


@solve_lower.defjvp
def _solution_slope(
    transposed: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    factor, right = primals
    solution = solve_lower(factor, right, transposed)
    inverse, change = invert_lower(factor), jnp.tril(tangents[0])
    if transposed:
        inverse, change = inverse.T, change.T
    return solution, inverse @ (tangents[1] - change @ solution)


def invert_lower(factor: Covariance) -> Covariance:
    return solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))
