"""Nodes and weights for the mean of a function under a Gaussian."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from snpf_dynamax.core.system import Sizes
from snpf_dynamax.core.types import Particles, PerParticle, State

# By dimension. At most about 2000 nodes in all, which cost what a particle filter does.
_NODES_PER_AXIS = {1: 201, 2: 41, 3: 13}
_NODE_REACH = {1: 6.0, 2: 5.0, 3: 4.5}  # standard deviations; fewer nodes must stay closer
_SCATTERED_NODES = 2048  # in more dimensions


def nodes_for(system: Sizes) -> tuple[Particles, PerParticle]:
    """Standard nodes and weights, over the coordinates that the rates read."""
    nodes, weights = _standard_nodes(system.rate_dim)
    return jnp.asarray(nodes, system.dtype), jnp.asarray(weights, system.dtype)


def place(mean: State, factor: Array, nodes: Particles) -> Particles:
    """Standard nodes, moved to a Gaussian with this Cholesky ``factor``."""
    return mean[:, None] + factor[:, : len(nodes)] @ nodes


@cache
def _standard_nodes(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights with exactly the standard normal's mean and covariance."""
    if dim in _NODES_PER_AXIS:
        # Evenly spaced nodes resolve a narrow field better than Gauss-Hermite nodes do.
        axis = np.linspace(-_NODE_REACH[dim], _NODE_REACH[dim], _NODES_PER_AXIS[dim])
        nodes = np.reshape(np.meshgrid(*[axis] * dim), (dim, -1))
        weights = special.softmax(-(nodes**2).sum(axis=0) / 2)
    else:
        from scipy.stats import qmc  # slow to import, and seldom needed

        count = max(_SCATTERED_NODES // 2, 2 ** int(np.ceil(np.log2(4 * dim))))
        half = special.ndtri(qmc.Sobol(dim, rng=0).random(count)).T
        nodes, weights = np.hstack([half, -half]), np.full(2 * count, 0.5 / count)
    return np.linalg.solve(np.linalg.cholesky((nodes * weights) @ nodes.T), nodes), weights
