"""Motion and arenas fitted to a tracked path."""

from itertools import product

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from snpf_dynamax.decoder.designs import Inertia, Walls
from snpf_dynamax.decoder.frame import Frame
from snpf_dynamax.decoder.training import Training
from snpf_dynamax.models.arenas.base import Arena

_HORIZON = 0.4  # seconds; about how long a decoder has to coast between informative spikes
# Along the longest side, by dimension: about as fine as a path of some minutes fills.
_MASK_CELLS = {1: 100, 2: 40, 3: 14}
_GIVEN_ARENA_CELLS = {1: 400, 2: 96, 3: 24}  # finer, as these walls are known
_LEAST_MOVES = 0.2  # of the tracked bins; fewer would show only the longest bouts
_DESTINATIONS = 1024  # about one for each cell of the maps


def _moves(training: Training, bins: int) -> NDArray:
    """Every move over ``bins`` bins that crosses no gap."""
    gaps = np.cumsum(~training.tracked)
    moves = training.path[bins:] - training.path[:-bins]
    return moves[(gaps[bins:] == gaps[:-bins]) & training.tracked[:-bins]]


def _displacements(training: Training, bins: int) -> NDArray:
    """The covariance of moves over ``bins`` bins."""
    moves = _moves(training, bins)
    covariance = moves.T @ moves / len(moves)
    return covariance + (1e-3 * np.trace(covariance) + 1e-12) * np.eye(training.dim)


def _spread(memory: NDArray | float, bins: int, dt: float) -> NDArray:
    """The variance of a move over ``bins`` bins, for velocities of variance one."""
    gaps = np.arange(1, bins)
    correlations = (1 - dt / np.asarray(memory)[..., None]) ** gaps
    return dt**2 * (bins + 2 * ((bins - gaps) * correlations).sum(axis=-1))


def _horizon(training: Training) -> int:
    """In bins. It is shorter where the tracking comes in bouts that two horizons would not fit."""
    for bins in range(max(round(_HORIZON / training.dt), 1), 0, -1):
        if len(_moves(training, 2 * bins)) > _LEAST_MOVES * training.tracked.sum():
            return bins
    raise ValueError("the tracking is too broken to show any motion; fill its short gaps")


def velocity_memory(training: Training) -> float:
    """How many seconds a velocity lasts, from how moves grow between one horizon and two."""
    bins, dt = _horizon(training), training.dt
    growth = np.trace(_displacements(training, 2 * bins)) / np.trace(_displacements(training, bins))
    memories = np.geomspace(dt, max(3.0, 2 * dt), 40)
    implied = _spread(memories, 2 * bins, dt) / _spread(memories, bins, dt)
    return float(memories[np.argmin(np.abs(implied - growth))])


def smooth_motion(training: Training, memory: float, scale: float) -> tuple[NDArray, Inertia]:
    """Noise and friction whose moves over the horizon are ``scale`` times the tracked ones."""
    bins, dt = _horizon(training), training.dt
    velocities = scale**2 * _displacements(training, bins) / _spread(memory, bins, dt)
    sigma = np.linalg.cholesky(velocities * (1 - (1 - dt / memory) ** 2) / dt)
    return sigma, Inertia(1 / memory, np.sqrt(np.diag(velocities)))


def destinations(training: Training, fold: int | None) -> NDArray:
    """Tracked states, where a filter that is lost may look again."""
    rows = np.flatnonzero(training.rows(fold))
    rows = rows[np.linspace(0, len(rows) - 1, _DESTINATIONS).astype(int)]
    return np.hstack([training.path[rows], training.velocity[rows]])


def visited_cells(training: Training, fold: int | None, everywhere: bool) -> Walls:
    """A mask of the visited cells and their neighbours, or of the whole bounding box."""
    path = training.path[training.tracked]
    size = np.ptp(path, axis=0).max() / _MASK_CELLS[training.dim]
    low = path.min(axis=0) - 1.5 * size
    cells = np.full(np.round(np.ptp(path, axis=0) / size).astype(int) + 3, everywhere)
    rows = np.flatnonzero(training.rows(fold))
    # A fast run skips cells, so the way to the next tracked bin counts as visited too.
    ahead = training.path[np.minimum(rows + 1, len(training.path) - 1)]
    moves = np.nan_to_num(ahead - training.path[rows])
    for share in (0, 0.25, 0.5, 0.75):
        cells[tuple(((training.path[rows] + share * moves - low) // size).astype(int).T)] = True
    high = low + size * np.array(cells.shape)
    return Walls(ndimage.maximum_filter(cells, 3), low, high)


def rasterize(arena: Arena, frame: Frame) -> Walls:
    """A given arena as a mask in standard units: the cells that lie wholly inside it."""
    low, high = (np.asarray(corner, float) for corner in arena.bounds())
    shape = np.ceil((high - low) / (high - low).max() * _GIVEN_ARENA_CELLS[arena.dim]).astype(int)
    corners, cells = np.indices(shape).reshape(arena.dim, -1).T, np.ones(shape.prod(), bool)
    for within in product(np.linspace(0.01, 0.99, 4), repeat=arena.dim):
        points = low + (corners + within) * (high - low) / shape
        cells &= np.asarray(arena.contains(jnp.asarray(points.T)))
    return Walls(
        cells.reshape(shape),
        (low - frame.offset) / frame.scale,
        (high - frame.offset) / frame.scale,
    )
