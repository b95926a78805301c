"""The grid filter's nodes, and the chance of moving between them."""

from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from snpf_dynamax._module import Module
from snpf_dynamax._types import Inputs, Particles, PerParticle, Scalar, State
from snpf_dynamax.inference.protocol import Observation, System

MAX_NODES = {1: 4096, 2: 65_536}
MAX_KERNEL_ENTRIES = 2**25
_NOISE_REACH = 5.0  # standard deviations that the 2-D stencil covers
_RESOLVED_VARIANCE = 0.45  # in cells²; above it, a sampled Gaussian has the right variance
_PRIOR_BINS, _PRIOR_PATHS = 2000, 256


class Kernel(NamedTuple):
    """Transition probabilities from each node (rows): a whole matrix, or to listed targets."""

    chances: Float[Array, "nodes targets"]
    targets: Int[Array, "nodes targets"] | None
    jump_chance: Scalar
    jump_targets: PerParticle

    def push(self, mass: PerParticle) -> PerParticle:
        """The mass one step later."""
        if self.targets is None:
            moved = mass @ self.chances
        else:
            moved = jnp.zeros_like(mass).at[self.targets].add(mass[:, None] * self.chances)
        return moved + self.jump_chance * (self.jump_targets - moved)

    def pull(self, values: Float[Array, "rows nodes"]) -> Float[Array, "rows nodes"]:
        """The expectation of ``values`` one step after each node."""
        if self.targets is None:
            pulled = values @ self.chances.T
        else:
            pulled = (values[:, self.targets] * self.chances).sum(axis=-1)
        return pulled + self.jump_chance * ((values @ self.jump_targets)[:, None] - pulled)


class Lattice(Module):
    """Evenly spaced nodes from ``low`` to ``high``. Walls that bound a box lie on nodes."""

    def __init__(
        self, low: Any, high: Any, shape: tuple[int, ...], is_wall: np.ndarray, periodic: bool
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
        return self.low[:, None] + self.spacing[:, None] * (self.cells if cells is None else cells)

    def states(self, system: System) -> Particles:
        """The state that each node stands for: itself, or its projection if it is outside."""
        return system.confine(jnp.asarray(self.nodes()))

    def nearest(self, states: Particles) -> Int[Array, " particles"]:
        cells = jnp.round((states - self.low[:, None]) / self.spacing[:, None]).astype(jnp.int32)
        if self.periodic:
            cells = cells.at[0].set(cells[0] % self.shape[0])
        return jnp.ravel_multi_index(tuple(cells), self.shape, mode="clip")

    def initial(self, system: System) -> PerParticle:
        """The mass in bin 0. Nodes beyond the grid count too, as walls gather their mass."""
        margins = [0 if self.periodic and not axis else n for axis, n in enumerate(self.shape)]
        wide = np.indices([n + 2 * m for n, m in zip(self.shape, margins, strict=True)])
        cells = wide.reshape(len(margins), -1) - np.array(margins)[:, None]
        nodes = self.nodes(jnp.asarray(cells, system.dtype))
        mass = jax.nn.softmax(system.initial_log_weights(nodes, self.spacing))
        return self._gather(self.nearest(system.confine(nodes)), mass)

    def _gather(self, targets: Array, mass: Array) -> PerParticle:
        return jnp.zeros(prod(self.shape), mass.dtype).at[targets].add(mass)

    def kernel(self, system: System, inputs: Inputs) -> Kernel:
        dim, count, states = len(self.shape), prod(self.shape), self.states(system)
        means, covariances = system.free_step(states, inputs)
        centers = (means - self.low[:, None]) / self.spacing[:, None]
        nearest = lax.stop_gradient(jnp.round(centers))
        stencil = np.indices([2 * radius + 1 for radius in self.radii]).reshape(dim, 1, -1)
        cells = nearest[..., None] + (stencil - np.reshape(self.radii, (dim, 1, 1)))
        chances = _stencil_chances(
            cells - centers[..., None],
            cells - nearest[..., None],
            covariances / jnp.outer(self.spacing, self.spacing),
        )
        previous = jnp.repeat(states, stencil.shape[-1], axis=1)
        landed = system.confine(self.nodes(cells.reshape(dim, -1)), previous)
        targets = self.nearest(landed).reshape(count, -1)
        chance, destinations = system.jumps() or (jnp.zeros((), system.dtype), states[:, :1])
        shares = jnp.full(destinations.shape[1], 1 / destinations.shape[1], system.dtype)
        jumps = chance, self._gather(self.nearest(destinations), shares)
        if dim == 1:
            return Kernel(jax.vmap(self._gather)(targets, chances), None, *jumps)
        return Kernel(chances, targets, *jumps)


def _stencil_chances(offsets: Array, steps: Array, covariances: Array) -> Array:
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
    chances = jnp.exp(-distance / 2) * jnp.where(resolved, 1, narrow).prod(axis=0)
    return chances / chances.sum(axis=-1, keepdims=True)


def choose_lattice(system: System, num_points: Any, bounds: Any) -> Lattice:
    """The lattice for a model, with whatever the user left open chosen from its prior."""
    dim = system.state_dim
    if dim > 2:
        raise ValueError(
            f"GridFilter handles states of 1 or 2 dimensions and this one has {dim}; "
            "use CalibratedNPF or BPF"
        )
    if num_points is not None:
        Lattice.check_size(num_points * dim if len(num_points) == 1 else num_points)
        if len(num_points) not in (1, dim):
            raise ValueError(f"num_points is {num_points}; give one number or {dim}")
    walls, box = np.full((2, dim), np.nan), system.bounds()
    if box is not None:
        walls[:, : len(box[0])] = box
    if bounds is None:
        bounds = (
            np.where(np.isnan(walls), _prior_range(system), walls)
            if np.isnan(walls).any()
            else walls
        )
    low, high = np.broadcast_to(bounds, (2, dim)).astype(float)
    probes = jnp.asarray(np.linspace(low, high, 65).T, system.dtype)
    covariances = np.asarray(_free_covariances(system, probes))
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    if num_points is None:
        needed = 1.2 * (high - low)[0] / max(np.median(deviations), 1e-30)
        num_points = (int(np.clip(needed // 100 * 100 + 101, 301, 1001)) if dim == 1 else 61,)
    shape = num_points * dim if len(num_points) == 1 else num_points
    is_wall = np.stack([low <= walls[0], high >= walls[1]])
    lattice = Lattice(low, high, shape, is_wall, system.periodic)
    # In one dimension the kernel is a full matrix, so room for learned noise costs nothing.
    reach = (4 if dim == 1 else 1) * _NOISE_REACH * deviations.max(axis=0) / lattice.spacing
    radii = np.clip(np.ceil(reach), 2 if dim == 2 else shape[0] // 4, 2 * np.array(shape))
    if prod(shape) * np.prod(2 * radii + 1) > MAX_KERNEL_ENTRIES:
        raise ValueError(
            f"num_points is {shape}, too large a grid for noise that spans {radii} nodes a step; "
            "use fewer points or a particle backend"
        )
    return lattice.replace(radii=tuple(int(radius) for radius in radii))


@jax.jit
def _free_covariances(system: System, states: Particles) -> Array:
    return system.free_step(states, system.blank_inputs())[1]


@jax.jit
def _prior_range(system: System) -> Float[Array, "2 dim"]:
    start_key, path_key = jr.split(jr.key(0))
    blank: Any = None
    observation = Observation(blank, blank, blank, system.blank_inputs(), jnp.array(1))

    def step(states: Particles, key: Array) -> tuple[Particles, tuple[State, State]]:
        noise = jr.normal(key, (system.noise_dim, _PRIOR_PATHS), system.dtype)
        return system.move(states, noise, observation), (states.min(axis=1), states.max(axis=1))

    start = system.sample_initial(start_key, _PRIOR_PATHS)
    lows, highs = lax.scan(step, start, jr.split(path_key, _PRIOR_BINS))[1]
    low, high = lows.min(axis=0), highs.max(axis=0)
    margin = jnp.where(high > low, 0.4 * (high - low), 1)
    return jnp.stack([low - margin, high + margin])
