"""Polynomials that stand for smooth rates over the small box that an ensemble fills."""

from functools import cache
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snpf_dynamax.core.types import Particles

# The fit favours the middle of the box, as the particles do, which halves their error.
_FALL_TO_THE_EDGE = 1.5
_CORNER = 1.8  # squared distance from the middle; hardly a particle lies beyond


class Basis(NamedTuple):
    """Products of Chebyshev polynomials up to a total degree, on the box from -1 to 1."""

    powers: tuple[tuple[int, ...], ...]
    nodes: Float[np.ndarray, "dim nodes"]
    fit: Float[np.ndarray, "nodes terms"]
    """Takes values at the nodes to the coefficients."""
    misfit: Float[np.ndarray, "nodes nodes"]
    """Takes them to residuals whose squares sum to the mean square error."""

    def at(self, points: Particles) -> Float[Array, "terms particles"]:
        """Every term at every point."""
        terms = jnp.ones((), points.dtype)
        for values, powers in zip(points, np.array(self.powers).T, strict=True):
            # Selecting fuses into one loop, where stacking does not.
            lower, current, chosen = values, jnp.ones_like(values), jnp.ones((), points.dtype)
            for power in range(1, powers.max() + 1):
                lower, current = current, 2 * values * current - lower
                chosen = jnp.where(powers[:, None] == power, current, chosen)
            terms *= chosen
        return terms


@cache
def basis(dim: int, degree: int) -> Basis:
    """With one node to spare along each axis, so that a poor fit shows."""
    powers = tuple(each for each in product(range(degree + 1), repeat=dim) if sum(each) <= degree)
    axis = np.polynomial.chebyshev.chebpts1(degree + 2)
    nodes = np.array(list(product(axis, repeat=dim))).T
    nodes = nodes[:, (nodes**2).sum(axis=0) < _CORNER]
    terms = np.cos(np.array(powers)[:, :, None] * np.arccos(nodes)).prod(axis=1)
    weights = np.exp(-_FALL_TO_THE_EDGE * (nodes**2).sum(axis=0))
    weights /= np.linalg.norm(weights)
    fit = weights[:, None] * np.linalg.pinv(terms * weights)
    return Basis(powers, nodes, fit, (np.eye(len(fit)) - fit @ terms) * weights)
