"""Maps that carry equally weighted particles onto a weighted version of themselves."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from snpf_dynamax.backends.particles.statistics import average, outer_average
from snpf_dynamax.core.linalg import mix_rows, safe_cholesky
from snpf_dynamax.core.types import Covariance, Particles, PerParticle, Scalar, State

_CELLS = 24  # half a deviation each, which a few hundred particles fill
_REACH = 6.0  # standard deviations that the histogram covers
_PSEUDO_MASS = 0.002  # keeps the map's slope finite across empty cells
_RIDGE_PARTICLES = 20  # for each dimension, below which sample correlations are mostly noise


def weighted_moments(deviations: Particles, weights: PerParticle) -> tuple[State, Covariance]:
    """The weighted mean and the unbiased weighted covariance."""
    shift = deviations @ weights
    offsets = deviations - shift[:, None]
    # Bessel's correction, capped for when one particle has nearly all the weight.
    correction = jnp.maximum(1 - weights @ weights, 0.25)
    return shift, outer_average(offsets, offsets, weights) / correction


def match_covariance(deviations: Particles, target: Covariance) -> Particles:
    """Stretch centred particles linearly until their covariance is ``target``."""
    dim, count = deviations.shape
    current = outer_average(deviations, deviations, None) / (1 - 1 / count)
    ridge = (_RIDGE_PARTICLES * (dim - 1) / count) ** 4
    old, new = safe_cholesky(current, ridge), safe_cholesky(target, ridge)
    stretch = new / old if dim == 1 else solve_triangular(old, new.T, lower=True, trans=1).T
    return mix_rows(stretch, deviations)


def match_shape(
    deviations: Particles, weights: PerParticle, dim: int, angle: Scalar
) -> tuple[Particles, Scalar]:
    """Match the weighted quantiles along ``dim`` orthogonal directions, turned by ``angle``.

    Later coordinates follow by regression.

    Returns:
        The centred particles, and the mean square of the part of their move that is not affine,
        in standard deviations.
    """
    factor = safe_cholesky(outer_average(deviations, deviations, None))[:, :dim]
    turn = jnp.eye(dim, dtype=deviations.dtype)
    if dim > 1:
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        turn = turn.at[:2, :2].set(jnp.array([[cosine, sine], [-sine, cosine]]))
    whiten = solve_triangular(factor[:dim], turn.T, lower=True, trans=1).T
    white = mix_rows(whiten, deviations[:dim])
    moves = jax.vmap(_quantile_moves, (0, None))(white, weights)
    moves -= moves.mean(axis=1, keepdims=True)
    bend = (moves**2).mean(axis=1) - (moves * white).mean(axis=1) ** 2
    return deviations + mix_rows(factor @ turn.T, moves), jnp.maximum(bend.mean(), 0)


def _quantile_moves(values: PerParticle, weights: PerParticle) -> Array:
    """How far each standardised value moves under the monotone map between two histograms."""
    width = 2 * _REACH / _CELLS
    cells = jnp.arange(_CELLS, dtype=values.dtype)[:, None]
    position = jnp.clip(values / width + _CELLS / 2, 0, _CELLS)
    # Each particle is shared between two cells, so that the map is continuous in its position.
    shares = jnp.maximum(1 - jnp.abs(jnp.clip(position - 0.5, 0, _CELLS - 1) - cells), 0)
    before = average(shares, None) + _PSEUDO_MASS / _CELLS
    after = shares @ weights + _PSEUDO_MASS / _CELLS
    rank = before @ jnp.clip(position - cells, 0, 1)
    below = jnp.cumsum(after) - after
    # Sums are written as products with a vector, which XLA runs four times as fast on a CPU.
    new_position = (1 / after) @ jnp.clip(rank - below[:, None], 0, after[:, None])
    return width * (new_position - position)
