"""Smoothed rate maps over position and, where it helps, velocity."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.decoder.training import MIN_SPIKES, Training

MAX_DIM = 3  # a path cannot fill a grid of more
SMOOTHINGS = (0.01, 0.016, 0.025, 0.04, 0.06, 0.1, 0.16)  # as shares of the path's extent
# Along each axis, by dimension: about as fine as a path of some minutes fills.
_POSITION_NODES = {1: 120, 2: 40, 3: 14}
_VELOCITY_NODES = {1: 7, 2: 3}
_VELOCITY_REACH = 1.5  # standard deviations; faster runs are too rare for nodes of their own
_PRIOR_SECONDS = 0.3  # spent at a broader estimate in every kernel, so unvisited places do not win
_PRIOR_SPIKES = 1.0  # in every kernel, against a correction of the map
_OCCUPANCY_SMOOTHING = 0.025  # of the extent: about one node, so that a track stays narrow
_OCCUPANCY_FLOOR = 0.1  # of the mean over the visited places, so that none is out of reach
_FLOOR = 0.05  # of the mean rate, everywhere, so that one stray spike rules nothing out


class MapFitter:
    """Fits rate maps on one grid, for any fold and smoothing."""

    def __init__(self, training: Training) -> None:
        self.training, dim = training, training.dim
        path, known = training.path, training.known
        low, high = path[known].min(axis=0), path[known].max(axis=0)
        if training.circular:
            path, low, high = path % (2 * np.pi), np.zeros(1), np.full(1, 2 * np.pi)
        self._extent = (high - low).max()
        high = np.maximum(high, low + self._extent / 100)
        reach = _VELOCITY_REACH * training.velocity[known].std(axis=0) + 1e-6
        self.low, self.high = np.r_[low, -reach], np.r_[high, reach]
        self.shape = (_POSITION_NODES[dim],) * dim + (_VELOCITY_NODES.get(dim, 1),) * dim
        wraps = np.arange(2 * dim) < training.circular
        self._cells_per_unit = (np.array(self.shape) - 1 + wraps) / (self.high - self.low)
        states = np.nan_to_num(np.hstack([path, training.velocity]))
        cells = np.round((states - self.low) * self._cells_per_unit).astype(int)
        if training.circular:
            cells[:, 0] %= self.shape[0]
        self._node = np.ravel_multi_index(tuple(cells.T), self.shape, mode="clip")

    @cached_property
    def _totals(self) -> list[NDArray]:
        """For each fold's block: each unit's seconds, then its spikes, at every node."""
        training, totals = self.training, []
        for block in training.held_out:
            rows = block.start + np.flatnonzero(training.known[block])
            visits = sparse.csr_array(
                (np.ones(len(rows), np.float32), (self._node[rows], np.arange(len(rows)))),
                shape=(np.prod(self.shape), len(rows)),
            )
            counts = training.counts[rows]
            seconds = np.broadcast_to(training.dt * training.exposure[rows], counts.shape)
            both = [(visits @ values).T.reshape(-1, *self.shape) for values in (seconds, counts)]
            totals.append(np.stack(both))
        return totals

    def _outside(self, fold: int | None) -> NDArray:
        return np.sum([part for index, part in enumerate(self._totals) if index != fold], axis=0)

    def _over_velocities(self, totals: NDArray) -> NDArray:
        return totals.sum(axis=tuple(range(-self.training.dim, 0)), keepdims=True)

    def log_occupancy(self, fold: int | None) -> NDArray:
        """The log of the time spent near each place, outside ``fold``."""
        seconds = self._over_velocities(self._outside(fold)[0].max(axis=0, keepdims=True))
        near = self._blur(seconds, _OCCUPANCY_SMOOTHING)
        floored = near + _OCCUPANCY_FLOOR * near[seconds > 0].mean()
        return np.log(floored).reshape(self.shape[: self.training.dim])

    def _blur(self, values: NDArray, smoothing: float, velocity_sigma: float = 0.0) -> NDArray:
        """Sum under a Gaussian kernel of height one."""
        dim = self.training.dim
        sigmas = [*smoothing * self._extent * self._cells_per_unit[:dim], *[velocity_sigma] * dim]
        for axis, sigma in enumerate(sigmas):
            if sigma > 0:
                nodes = np.arange(values.shape[axis + 1])
                gaps = np.abs(nodes[:, None] - nodes)
                if self.training.circular and axis == 0:
                    gaps = np.minimum(gaps, len(nodes) - gaps)
                kernel = np.exp(-np.minimum((gaps / sigma) ** 2 / 2, 40)).astype(np.float32)
                values = np.moveaxis(np.tensordot(kernel, values, (1, axis + 1)), 0, axis + 1)
        return values

    def _ratio(
        self, totals: NDArray, rates: NDArray, prior: NDArray | float, *kernel: float
    ) -> NDArray:
        """Local spikes over those that ``rates`` expects, drawn toward ``prior``."""
        seen, expected = (self._blur(x, *kernel) for x in (totals[1], rates * totals[0]))
        return (seen + _PRIOR_SPIKES * prior) / (expected + _PRIOR_SPIKES)

    def rates(self, fold: int | None, smoothing: float, use_velocity: bool) -> NDArray:
        """``(units, *shape)`` rates from outside ``fold``. Unused velocity axes have size 1."""
        totals = self._outside(fold)
        seconds, spikes = totals.sum(axis=tuple(range(2, totals.ndim)), keepdims=True)
        means = np.maximum(spikes, 0.5) / np.maximum(seconds, 1)
        at_places = self._over_velocities(totals)
        rates = means
        for width in (
            3 * smoothing,
            smoothing,
        ):  # a broad map fills in where a fine one has no data
            near_seconds, near_spikes = (self._blur(values, width) for values in at_places)
            rates = (near_spikes + _PRIOR_SECONDS * rates) / (near_seconds + _PRIOR_SECONDS)
        # Smoothing flattens peaks and leans toward much-visited places. A second pass undoes that.
        rates = rates * self._ratio(at_places, rates, 1.0, smoothing)
        if use_velocity:
            # Velocity scales the map by a factor that varies slowly over space. Where the animal
            # never moved in some way, the unit's factor over the whole arena stands in.
            sigma = (self.shape[-1] - 1) / 4
            overall = self._ratio(totals, rates, 1.0, 100.0, sigma)
            rates = rates * self._ratio(totals, rates, overall, 2 * smoothing, sigma)
        return np.where(spikes < MIN_SPIKES, means, (1 - _FLOOR) * rates + _FLOOR * means)

    def held_out_counts(self, smoothing: float, use_velocity: bool) -> NDArray:
        """Each bin's expected counts, from maps that did not see its block."""
        expected = np.ones_like(self.training.counts)
        for fold, block in enumerate(self.training.held_out):
            rates = self.rates(fold, smoothing, use_velocity)
            nodes = self._node[block] // (np.prod(self.shape) // rates[0].size)
            expected[block] = rates.reshape(len(rates), -1).T[nodes] * self.training.dt
        return expected * self.training.exposure
