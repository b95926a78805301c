"""Choosing the grid for a model, where the user left it open."""

from math import prod

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.backends.grid.lattice import Lattice
from snpf_dynamax.core.system import GridView, System
from snpf_dynamax.core.types import Key, Particles, State

Corners = Float[np.ndarray, "2 dim"]

MAX_KERNEL_ENTRIES = 2**25  # building the kernel takes about a gigabyte at this size
_NOISE_REACH = 5.0  # standard deviations that the stencil covers; the rest is under a millionth
_FEWEST_LINE_NODES, _MOST_LINE_NODES = 301, 1001  # a step costs their square
_NODES_PER_DEVIATION = 1.2  # of one step's noise, which the grid then resolves
_PLANE_NODES = 61  # along each axis; a bin then takes about as long as 1000 particles do
_PRIOR_BINS, _PRIOR_PATHS = 2000, 256  # half a million draws, which reach about four deviations
_RANGE_MARGIN = 0.4  # of that range, on each side, for where spikes can push the posterior


def priors_of(system: System) -> list[System]:
    """The model in each of its modes, or just the model."""
    return [system._in_mode(mode) for mode in range(system.num_modes)] or [system]


def choose_lattice(
    system: System, num_points: tuple[int, ...] | None, bounds: Corners | None
) -> Lattice:
    """The lattice for a model, with whatever the user left open chosen from its prior."""
    priors = priors_of(system)
    dim = priors[0].state_dim
    if dim > 2:
        raise ValueError(
            f"GridFilter handles states of 1 or 2 dimensions and this one has {dim}; "
            "use CalibratedNPF or BPF"
        )
    if num_points is not None and len(num_points) not in (1, dim):
        raise ValueError(f"num_points is {num_points}; give one number or {dim}")
    walls = _walls(priors[0])
    if bounds is None:
        is_open = np.isnan(walls)
        bounds = np.where(is_open, _prior_range(system)[:, :dim], walls) if is_open.any() else walls
    if not np.isfinite(bounds).all():
        raise ValueError(
            "paths of these dynamics run off to infinity, so no grid holds them; "
            "give the GridFilter bounds, or the dynamics walls"
        )
    low, high = np.broadcast_to(bounds, (2, dim)).astype(float)
    probes = jnp.asarray(np.linspace(low, high, 65).T, system.dtype)
    by_mode = np.array([_step_deviations(prior, probes) for prior in priors])
    if num_points is None:
        finest = by_mode.min(axis=0)
        num_points = (_line_nodes(high[0] - low[0], finest) if dim == 1 else _PLANE_NODES,)
    shape = num_points * dim if len(num_points) == 1 else num_points
    is_wall = np.stack([low <= walls[0], high >= walls[1]])
    lattice = Lattice(low, high, shape, is_wall, system.periodic)
    return lattice.replace(radii=_stencil_radii(shape, by_mode.max(axis=(0, 1)) / lattice.spacing))


def _walls(system: GridView) -> Corners:
    """The arena's corners, and NaN for a coordinate without walls."""
    walls, box = np.full((2, system.state_dim), np.nan), system.bounds()
    if box is not None:
        walls[:, : len(box[0])] = box
    return walls


def _line_nodes(length: float, deviations: np.ndarray) -> int:
    needed = _NODES_PER_DEVIATION * length / max(np.median(deviations), 1e-30)
    rounded_up = needed // 100 * 100 + 101  # so that like models share a compilation
    return int(np.clip(rounded_up, _FEWEST_LINE_NODES, _MOST_LINE_NODES))


def _stencil_radii(shape: tuple[int, ...], deviations: np.ndarray) -> tuple[int, ...]:
    """How many nodes one step may cross, for noise of these ``deviations`` in nodes."""
    reach, least = _NOISE_REACH * deviations, 2
    if len(shape) == 1:
        # Here the kernel is a full matrix, so room for learned noise costs nothing.
        reach, least = 4 * reach, shape[0] // 4
    radii = np.clip(np.ceil(reach), least, 2 * np.array(shape))
    if prod(shape) * np.prod(2 * radii + 1) > MAX_KERNEL_ENTRIES:
        raise ValueError(
            f"num_points is {shape}, too large a grid for noise that spans {radii} nodes a step; "
            "use fewer points or a particle backend"
        )
    return tuple(int(radius) for radius in radii)


@jax.jit
def _step_deviations(system: GridView, states: Particles) -> Float[Array, "particles dim"]:
    _, covariances = system.free_step(states, system.blank_inputs())
    return jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))


@jax.jit
def _prior_range(system: System) -> Float[Array, "2 dim"]:
    start_key, path_key = jr.split(jr.key(0))

    def step(states: Particles, key: Key) -> tuple[Particles, tuple[State, State]]:
        noise = jr.normal(key, (system.noise_dim, _PRIOR_PATHS), system.dtype)
        moved = system.propagate(states, noise, system.blank_inputs())
        return moved, (states.min(axis=1), states.max(axis=1))

    start = system.sample_initial(start_key, _PRIOR_PATHS)
    lows, highs = lax.scan(step, start, jr.split(path_key, _PRIOR_BINS))[1]
    low, high = lows.min(axis=0), highs.max(axis=0)
    margin = jnp.where(high > low, _RANGE_MARGIN * (high - low), 1)
    return jnp.stack([low - margin, high + margin])
