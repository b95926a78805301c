"""The grid filter's nodes, and the chance of moving between them."""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snpf_dynamax.core.pytrees import Module
from snpf_dynamax.core.system import Geometry, GridView
from snpf_dynamax.core.types import Inputs, Particles, PerParticle, Scalar

MAX_NODES = {1: 4096, 2: 65_536}  # by dimension; past these a particle filter is far quicker
_RESOLVED_VARIANCE = 0.45  # in cells²; above it, a sampled Gaussian has the right variance


class Kernel(NamedTuple):
    """Transition probabilities from each node (rows): a whole matrix, or to listed targets."""

    nodes: Particles
    probs: Float[Array, "nodes targets"]
    targets: Int[Array, "nodes targets"] | None
    jump_chance: Scalar
    jump_targets: PerParticle

    def push(self, mass: PerParticle) -> PerParticle:
        if self.targets is None:
            moved = mass @ self.probs
        else:
            moved = jnp.zeros_like(mass).at[self.targets].add(mass[:, None] * self.probs)
        return moved + self.jump_chance * (self.jump_targets - moved)

    def pull(self, values: PerParticle) -> PerParticle:
        if self.targets is None:
            pulled = self.probs @ values
        else:
            pulled = (values[self.targets] * self.probs).sum(axis=-1)
        return pulled + self.jump_chance * (values @ self.jump_targets - pulled)


class Lattice(Module):
    """Evenly spaced nodes from ``low`` to ``high``. Walls that bound a box lie on nodes."""

    def __init__(
        self,
        low: Float[np.ndarray, " dim"],
        high: Float[np.ndarray, " dim"],
        shape: tuple[int, ...],
        is_wall: Bool[np.ndarray, "2 dim"],
        periodic: bool,
    ) -> None:
        self.check_size(shape)
        self.low, self.high, self.shape, self.periodic = low, high, shape, periodic
        wraps = np.arange(len(shape)) < periodic
        self.spacing = (high - low) / (np.array(shape) - 1 + wraps)
        self.cells = np.indices(shape).reshape(len(shape), -1).astype(float)
        on_edge = np.stack([self.cells == 0, self.cells == np.array(shape)[:, None] - 1])
        self.open_edge = (on_edge & ~is_wall[..., None]).any(axis=(0, 1)).astype(float)
        self.radii = tuple(size - 1 for size in shape)

    @staticmethod
    def check_size(shape: tuple[int, ...]) -> None:
        """Refuse a grid that is too large or too small."""
        limit = MAX_NODES.get(len(shape), 0)
        if min(shape) < 3 or prod(shape) > limit:
            raise ValueError(
                f"num_points is {shape}; give 3 to {MAX_NODES[1]} nodes in one dimension or at "
                f"most {MAX_NODES[2]:,} in all in two. "
                "For a grid too large, use a particle backend"
            )

    def nodes(self, cells: Array | None = None) -> Particles:
        steps = jnp.asarray(self.cells if cells is None else cells)
        return self.low[:, None] + steps * self.spacing[:, None]

    def states(self, system: Geometry) -> Particles:
        """The state that each node stands for: itself, or its projection if it is outside."""
        return system.confine(self.nodes())

    def nearest(self, states: Particles) -> Int[Array, " particles"]:
        cells = jnp.round((states - self.low[:, None]) / self.spacing[:, None]).astype(jnp.int32)
        if self.periodic:
            cells = cells.at[0].set(cells[0] % self.shape[0])
        return jnp.ravel_multi_index(tuple(cells), self.shape, mode="clip")

    def initial(self, system: GridView) -> PerParticle:
        """The mass in bin 0. Nodes beyond the grid count too, as walls gather their mass."""
        margins = np.array(self.shape)
        if self.periodic:
            margins[0] = 0
        wide = np.indices(tuple(self.shape + 2 * margins))
        cells = wide.reshape(len(margins), -1) - margins[:, None]
        nodes = self.nodes(jnp.asarray(cells, system.dtype))
        mass = jax.nn.softmax(system.initial_log_weights(nodes, self.spacing))
        return self._gather(self.nearest(system.confine(nodes)), mass)

    def _gather(self, targets: Array, mass: Array) -> PerParticle:
        return jnp.zeros(prod(self.shape), mass.dtype).at[targets].add(mass)

    def kernel(self, system: GridView, inputs: Inputs) -> Kernel:
        dim, count, states = len(self.shape), prod(self.shape), self.states(system)
        means, covariances = system.free_step(states, inputs)
        centers = (means - self.low[:, None]) / self.spacing[:, None]
        nearest = lax.stop_gradient(jnp.round(centers))
        stencil = np.indices([2 * radius + 1 for radius in self.radii]).reshape(dim, 1, -1)
        cells = nearest[..., None] + (stencil - np.reshape(self.radii, (dim, 1, 1)))
        probs = _stencil_probs(
            cells - centers[..., None],
            cells - nearest[..., None],
            covariances / jnp.outer(self.spacing, self.spacing),
        )
        previous = jnp.repeat(states, stencil.shape[-1], axis=1)
        landed = system.confine(self.nodes(cells.reshape(dim, -1)), previous)
        targets = self.nearest(landed).reshape(count, -1)
        no_jumps = jnp.zeros((), system.dtype), states[:, :1]
        chance, destinations = system.jumps() or no_jumps
        shares = jnp.full(destinations.shape[1], 1 / destinations.shape[1], system.dtype)
        jumps = chance, self._gather(self.nearest(destinations), shares)
        if dim == 1:
            return Kernel(states, jax.vmap(self._gather)(targets, probs), None, *jumps)
        return Kernel(states, probs, targets, *jumps)


def _stencil_probs(offsets: Array, steps: Array, covariances: Array) -> Array:
    """The chance of landing ``offsets`` cells from the mean, ``steps`` from its nearest node."""
    variances = jnp.diagonal(covariances, axis1=1, axis2=2).T[..., None]
    resolved = variances >= _RESOLVED_VARIANCE
    deviations = jnp.sqrt(jnp.where(resolved, variances, 1))
    white = jnp.where(resolved, offsets / deviations, 0)
    distance = (white**2).sum(axis=0)
    if len(offsets) == 2:
        correlation = covariances[:, 0, 1, None] / deviations.prod(axis=0) * resolved.all(axis=0)
        correlation = jnp.clip(correlation, -0.99, 0.99)
        distance = (distance - 2 * correlation * white.prod(axis=0)) / (1 - correlation**2)
    # Noise finer than the grid goes to three nodes, with the right mean and, if it can, variance.
    lean = steps - offsets
    second = jnp.maximum(variances + lean**2, jnp.abs(lean))
    narrow = jnp.where(steps == 0, 1 - second, (second + steps * lean) / 2) * (jnp.abs(steps) <= 1)
    probs = jnp.exp(-distance / 2) * jnp.where(resolved, 1, narrow).prod(axis=0)
    return probs / probs.sum(axis=-1, keepdims=True)
