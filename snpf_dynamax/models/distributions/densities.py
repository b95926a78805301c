"""Log densities of one Gaussian step, with coordinates that get no noise and mass on walls.

Each function returns ``(log_density, on_support)``. Fitting uses the first alone, because tracked
data never obey a noiseless equation exactly.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax, vmap
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from snpf_dynamax.core.angles import wrap_leading
from snpf_dynamax.core.cholesky import cholesky, invert_lower
from snpf_dynamax.core.linalg import solve_factored
from snpf_dynamax.core.pytrees import is_concrete
from snpf_dynamax.core.types import Covariance, Scalar, Scale, State
from snpf_dynamax.models.arenas.base import Arena
from snpf_dynamax.models.arenas.shapes import Box, Disc

Density = tuple[Scalar, Bool[Array, ""]]

_WINDINGS = np.arange(-8, 9)  # enough for a step whose deviation is over a whole turn
_ROUNDINGS = 64  # a noiseless equation holds if it is off by fewer roundings than one step makes


class NoDensityError(ValueError):
    """The distribution can be sampled, but has no density that we can evaluate."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"log_prob has no density to give: {reason}. Sampling and filtering work")


def scale_matrix(scale: Scale) -> Float[Array, "dim noise_dim"]:
    """The noise's loading matrix, whether it was given whole or as its diagonal."""
    return jnp.diag(scale) if scale.ndim == 1 else scale


def _agree(value: Array, expected: Array, size: Array) -> Array:
    tolerance = _ROUNDINGS * jnp.finfo(value.dtype).eps * (jnp.abs(size) + 1)
    return jnp.all(jnp.abs(value - expected) <= tolerance)


def _factor(gram: Covariance) -> tuple[Covariance, Array]:
    """The Cholesky factor with ones in place of zero rows, and which rows are not zero."""
    active = jnp.diag(gram) > 0
    factor = cholesky(gram + jnp.diag(~active))
    if is_concrete(factor):
        pivots = jnp.diag(factor) ** 2
        if not jnp.all(pivots > 8 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)):
            raise NoDensityError("the noise matrix has dependent columns (drop the spare ones)")
    return factor, active


def _whitened_log_density(white: Array, factor: Covariance, rank: Array) -> Scalar:
    return -(white @ white + rank * jnp.log(2 * jnp.pi)) / 2 - jnp.log(jnp.diag(factor)).sum()


def free_density(value: State, loc: State, scale: Scale) -> Density:
    """Against Lebesgue measure on the affine subspace that the noise spans."""
    residual, scale = value - loc, scale_matrix(scale)
    if scale.shape[1] >= scale.shape[0]:
        factor, active = _factor(scale @ scale.T)
        explained = jnp.where(active, residual, 0)
        white = invert_lower(factor) @ explained
    else:
        factor, active = _factor(scale.T @ scale)
        white = solve_factored(factor, scale.T) @ residual
        explained = scale @ white
    size = jnp.abs(value) + jnp.abs(residual).max()
    return _whitened_log_density(white, factor, active.sum()), _agree(residual, explained, size)


def confined_density(
    value: State, loc: State, scale: Scale, arena: Arena, has_velocity: bool
) -> Density:
    """The density of a Gaussian step followed by the arena's projection."""
    if arena.periodic:
        return _wrapped_density(value, loc, scale, has_velocity)
    if has_velocity:
        return _inertial_density(value, loc, scale, arena)
    if isinstance(arena, Box) and (scale.ndim == 1 or len(value) == 1):
        deviations = scale if scale.ndim == 1 else jnp.linalg.norm(scale, axis=1)
        return _box_density(value, loc, jnp.abs(deviations), arena)
    if isinstance(arena, Disc) and len(value) == 2:
        return _disc_density(value, loc, scale_matrix(scale), arena)
    raise NoDensityError(
        f"the mass that this noise puts on the wall of a {type(arena).__name__} has no closed form"
    )


def _wrapped_density(value: State, loc: State, scale: Scale, has_velocity: bool) -> Density:
    nearest = loc + wrap_leading(value - loc)
    turns = jnp.zeros((len(_WINDINGS), len(value)), value.dtype)
    turns = turns.at[:, 0].set(2 * np.pi * _WINDINGS)
    densities, supported = vmap(free_density, (0, None, None))(nearest + turns, loc, scale)
    counted = supported | (_WINDINGS == 0)
    return jnp.logaddexp.reduce(jnp.where(counted, densities, -jnp.inf)), supported.any()


def _box_density(value: State, loc: State, deviations: State, box: Box) -> Density:
    free = jnp.full(len(value) - box.dim, jnp.inf, value.dtype)
    low, high = jnp.append(box.low, -free), jnp.append(box.high, free)
    noisy = deviations > 0
    white = (value - loc) / jnp.where(noisy, deviations, 1)
    inside = norm.logpdf(white) - jnp.log(jnp.where(noisy, deviations, 1))
    on_wall = log_ndtr(jnp.where(value <= low, white, -white))
    terms = jnp.where((value <= low) | (value >= high), on_wall, inside)
    expected = jnp.where(noisy, value, jnp.clip(loc, low, high))
    supported = _agree(value, expected, value) & jnp.all((value >= low) & (value <= high))
    return jnp.where(noisy, terms, 0).sum(), supported


def _disc_density(value: State, loc: State, scale: Array, disc: Disc) -> Density:
    factor, active = _factor(scale @ scale.T)
    if scale.shape[1] < 2 or (is_concrete(active) and not active.all()):
        raise NoDensityError("noise in one direction only meets the curved wall of a Disc")
    squared = jnp.sum((value - disc.center) ** 2)
    on_wall = squared >= (disc.radius - 3 * disc.wall_thickness(value.dtype)) ** 2
    outward = jnp.where(on_wall, value - disc.center, 1) / jnp.sqrt(jnp.where(on_wall, squared, 2))
    # Everything on the ray beyond the wall lands here. Along it the Gaussian is a 1-D Gaussian.
    ray = invert_lower(factor) @ outward
    offset = invert_lower(factor) @ (value - loc)
    speed = jnp.linalg.norm(ray)
    start = ray @ offset / speed
    log_tail = log_ndtr(-start) - norm.logpdf(start)
    # Polar area grows with the radius, which adds the mean overshoot to the plain tail.
    overshoot = jnp.maximum(jnp.exp(-log_tail) - start, 0) / speed
    wall_factor = log_tail - jnp.log(speed) + jnp.log1p(overshoot / disc.radius)
    density = _whitened_log_density(offset, factor, jnp.asarray(2))
    return density + jnp.where(on_wall, wall_factor, 0), disc.contains(value[:, None])[0]


def _inertial_density(value: State, loc: State, scale: Scale, arena: Arena) -> Density:
    """Positions are noiseless, so whether the wall is hit is known before the noise is drawn."""
    dim, scale = arena.dim, scale_matrix(scale)
    if is_concrete(scale) and jnp.any(scale[:dim] != 0):
        raise NoDensityError("both positions and velocities are noisy at a wall")
    repeated = jnp.repeat(loc[:dim, None], dim, axis=1)
    positions, kept = arena.project(repeated, jnp.eye(dim, dtype=loc.dtype))
    kept = jnp.eye(len(value) - dim, dtype=loc.dtype).at[:dim, :dim].set(kept)
    cancelled = jnp.eye(len(kept), dtype=loc.dtype) - kept
    noise = kept @ scale[dim:]
    size = jnp.abs(lax.stop_gradient(noise)).max() + jnp.all(noise == 0)
    # Unit variance in the cancelled directions makes the matrix invertible and adds no volume.
    factor, active = _factor((noise / size) @ (noise / size).T + cancelled)
    residual = kept @ (value[dim:] - loc[dim:])
    white = invert_lower(factor) @ (jnp.where(active, residual, 0) / size)
    rank = jnp.round(active.sum() - jnp.trace(cancelled))
    unexplained = cancelled @ value[dim:] + jnp.where(active, 0, residual)
    supported = _agree(value[:dim], positions[:, 0], value[:dim])
    supported &= _agree(unexplained, jnp.zeros(()), jnp.abs(value[dim:]).max())
    return _whitened_log_density(white, factor, rank) - rank * jnp.log(size), supported
