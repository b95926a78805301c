"""The cells of the maps, and the offsets from each bin's tracked cell that the state may take."""

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, ndimage, sparse

from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.models.intensities.rate_maps import RateMaps

Maps = Float[np.ndarray, "neurons cells"]
Mass = Float[np.ndarray, "bins offsets"]

CELLS_ACROSS = {1: 100, 2: 40}  # the path's longest side, by dimension
_REACH = 0.15  # of that side; a code that strays further is no longer of the tracked place
_PRIOR_SECONDS = 0.02  # at the mean rate, in each cell, which is all that an unvisited one has


@dataclass(frozen=True)
class Lattice:
    low: Float[np.ndarray, " dim"]
    size: float
    shape: tuple[int, ...]
    periodic: bool
    tracked: Int[np.ndarray, "bins dim"]
    offsets: Int[np.ndarray, "offsets dim"]

    @classmethod
    def around(cls, path: Float[np.ndarray, "bins dim"], period: float) -> Self:
        dim, across = path.shape[1], CELLS_ACROSS[path.shape[1]]
        size, reach = (period or np.ptp(path, axis=0).max()) / across, round(_REACH * across)
        low = np.zeros(1) if period else path.min(axis=0) - reach * size
        tracked = np.round((path - low) / size).astype(int)
        shape = (across,) if period else tuple(tracked.max(axis=0) + reach + 1)
        offsets = np.argwhere(np.ones((2 * reach + 1,) * dim)) - reach
        return cls(low, float(size), shape, bool(period), tracked, offsets)

    def cells(self, bins: slice = slice(None)) -> Int[np.ndarray, "bins offsets"]:
        places = self.tracked[bins].T[:, :, None] + self.offsets.T[:, None]
        return np.ravel_multi_index(tuple(places), self.shape, mode="wrap").astype(np.int32)

    def spread(self, mass: Mass) -> sparse.csr_array:
        """Each bin's mass over all the cells."""
        starts = np.arange(len(mass) + 1) * len(self.offsets)
        shape = len(mass), prod(self.shape)
        places = sparse.csr_array((mass.flatten(), self.cells().ravel(), starts), shape)
        places.eliminate_zeros()
        return places

    def maps(self, spikes: TuningStats, places: sparse.csr_array, width: float) -> Maps:
        """Counts over seconds, each blurred by ``width`` cells."""

        def blurred(values: np.ndarray) -> Maps:
            sums = (places.T @ values).T.reshape(-1, *self.shape)
            widths, mode = (0, *[width] * len(self.shape)), "wrap" if self.periodic else "constant"
            return ndimage.gaussian_filter(sums, widths, mode=mode).reshape(len(sums), -1)

        prior = _PRIOR_SECONDS * spikes.mean_rates[:, None]
        rates = (blurred(spikes.counts) + prior) / (blurred(spikes.seconds) + _PRIOR_SECONDS)
        return rates.astype(np.float32)

    def wandering(self, deviation: float, bins: float) -> tuple[np.ndarray, np.ndarray]:
        """The stationary law and the moves of an offset of so many cells, which lasts ``bins``."""
        steps, dim = np.unique(self.offsets), len(self.shape)
        law = np.exp(-((steps / deviation) ** 2) / 2)
        # Hops between neighbours in continuous time keep that law, for a bin of any width.
        hops = (np.abs(steps[:, None] - steps) == 1) * np.sqrt(law / law[:, None])
        moves = linalg.expm(deviation**2 / bins * (hops - np.diag(hops.sum(axis=1))))
        return reduce(np.kron, [law / law.sum()] * dim), reduce(np.kron, [moves.clip(1e-9)] * dim)

    def intensity(self, maps: Maps) -> RateMaps:
        high = self.low + self.size * (np.array(self.shape) - (not self.periodic))
        return RateMaps(maps.reshape(-1, *self.shape), self.low, high, periodic=self.periodic)
