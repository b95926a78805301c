"""Motion and walls fitted to a tracked path."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.models.continuous import Inertia
from snpf_dynamax.decoder.models.walls import Walls


@dataclass(frozen=True)
class FreeMotion:
    """Matches the covariance of the path's moves over a horizon.

    Attributes:
        data: With the path.
        horizon: Seconds: about how long a decoder waits between informative spikes.
        least_moves: As a share of the tracked bins. Fewer would show only the longest bouts.
        mask_cells: Along the longest side, for one to three columns: as fine as minutes fill.
    """

    data: BinnedData
    horizon: float = 0.4
    least_moves: float = 0.2
    mask_cells: tuple[int, ...] = (100, 40, 14)

    def _moves(self, bins: int) -> NDArray:
        """Every move over ``bins`` bins that crosses no gap."""
        gaps = np.cumsum(~self.data.is_tracked)
        moves = self.data.path[bins:] - self.data.path[:-bins]
        return moves[(gaps[bins:] == gaps[:-bins]) & self.data.is_tracked[:-bins]]

    def _covariance(self, bins: int) -> NDArray:
        moves = self._moves(bins)
        covariance = moves.T @ moves / len(moves)
        return covariance + (1e-3 * np.trace(covariance) + 1e-12) * np.eye(len(covariance))

    def _spread(self, memory: NDArray | float, bins: int) -> NDArray:
        """The variance of a move over ``bins`` bins, for velocities of variance one."""
        gaps = np.arange(1, bins)
        correlations = (1 - self.data.dt / np.asarray(memory)[..., None]) ** gaps
        return self.data.dt**2 * (bins + 2 * ((bins - gaps) * correlations).sum(axis=-1))

    @cached_property
    def _horizon_bins(self) -> int:
        """Fewer where the tracking comes in bouts that two horizons would not fit."""
        for bins in range(max(round(self.horizon / self.data.dt), 1), 0, -1):
            if len(self._moves(2 * bins)) > self.least_moves * self.data.is_tracked.sum():
                return bins
        raise ValueError("the tracking is too broken to show any motion; fill its short gaps")

    @cached_property
    def velocity_memory(self) -> float:
        """How many seconds a velocity lasts, from how moves grow between one horizon and two."""
        bins = self._horizon_bins
        growth = np.trace(self._covariance(2 * bins)) / np.trace(self._covariance(bins))
        memories = np.geomspace(self.data.dt, max(3.0, 2 * self.data.dt), 40)
        implied = self._spread(memories, 2 * bins) / self._spread(memories, bins)
        return float(memories[np.argmin(np.abs(implied - growth))])

    def smooth(self, memory: float, scale: float) -> tuple[NDArray, Inertia]:
        """Noise and friction whose moves over the horizon are ``scale`` times the tracked ones."""
        bins, dt = self._horizon_bins, self.data.dt
        velocities = scale**2 * self._covariance(bins) / self._spread(memory, bins)
        sigma = np.linalg.cholesky(velocities * (1 - (1 - dt / memory) ** 2) / dt)
        return sigma, Inertia(1 / memory, np.sqrt(np.diag(velocities)))

    def visited_cells(self, rows: NDArray, everywhere: bool) -> Walls:
        """A mask of the cells of those bins and their neighbours, or of the whole bounding box."""
        path = self.data.path
        tracked = path[self.data.is_tracked]
        size = np.ptp(tracked, axis=0).max() / self.mask_cells[path.shape[1] - 1]
        low = tracked.min(axis=0) - 1.5 * size
        cells = np.full(np.round(np.ptp(tracked, axis=0) / size).astype(int) + 3, everywhere)
        # A fast run skips cells, so the way to the next tracked bin counts as visited too.
        moves = np.nan_to_num(path[np.minimum(rows + 1, len(path) - 1)] - path[rows])
        for share in (0, 0.25, 0.5, 0.75):
            cells[tuple(((path[rows] + share * moves - low) // size).astype(int).T)] = True
        return Walls(ndimage.maximum_filter(cells, 3), low, low + size * np.array(cells.shape))
