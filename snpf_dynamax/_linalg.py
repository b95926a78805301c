"""Factorisations of covariances that may be singular or span many orders of magnitude."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from snpf_dynamax._types import Covariance


def variance_floor(dtype: jnp.dtype) -> float:
    """A variance that is negligible, yet whose root has a finite derivative."""
    return float(jnp.finfo(dtype).tiny) ** 0.6


def safe_cholesky(covariance: Covariance, ridge: float = 0.0) -> Covariance:
    """The lower Cholesky factor, after adding a share ``ridge`` of each variance to itself.

    A little is always added, in proportion to each coordinate's own scale, so that rounding
    cannot make the matrix indefinite.
    """
    dim = covariance.shape[-1]
    share = ridge + 8 * dim * float(jnp.finfo(covariance.dtype).eps)
    padded = covariance * (1 + share * jnp.eye(dim, dtype=covariance.dtype))
    padded += variance_floor(covariance.dtype) * jnp.eye(dim, dtype=covariance.dtype)
    return jnp.sqrt(padded) if dim == 1 else jnp.linalg.cholesky(padded, symmetrize_input=False)


def solve_covariance(
    covariance: Covariance, right: Float[Array, "dim columns"], ridge: float = 0.0
) -> Float[Array, "dim columns"]:
    """``covariance⁻¹ right``."""
    return cho_solve((safe_cholesky(covariance, ridge), True), right)


def symmetrize(matrix: Float[Array, "... dim dim"]) -> Float[Array, "... dim dim"]:
    """The symmetric part."""
    return (matrix + matrix.mT) / 2
