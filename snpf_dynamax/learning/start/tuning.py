"""Each neuron's tuning, from counts at known states."""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import sparse, spatial

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.learning.start.tables import LeafValues

Points = Float[np.ndarray, "count dim"]

_PLACES = 800  # they then lie about a thirtieth of a plane arena apart
_WIDTHS = np.geomspace(0.08, 1.6, 16)  # of the states' spread
_BACKGROUNDS = (
    0.03,
    0.15,
    0.35,
    0.6,
    0.85,
)  # shares of the spikes that lie outside a field
_MAP_WIDTH = 0.2  # of the spread: about the smoothing of a usual rate map
_PRIOR_SECONDS = 0.2  # at the mean rate, which is all that an unvisited place has


class Map(NamedTuple):
    """Counts and seconds summed at evenly spaced visited places."""

    places: Points
    spikes: TuningStats
    spread: Float[np.ndarray, " dim"]
    periodic: bool

    @classmethod
    def from_states(cls, states: Points, spikes: TuningStats, periodic: bool) -> Self:
        spread = np.where(states.std(axis=0) > 0, states.std(axis=0), 1)
        if periodic:
            states, spread = np.c_[states[:, 0] % (2 * np.pi), states[:, 1:]], np.r_[1, spread[1:]]
        size = (np.ptp(states, axis=0) + 1e-9 * spread) / _PLACES ** (1 / len(spread))
        cells = np.unique((states - states.min(axis=0)) // size, axis=0) + 0.5
        middles = states.min(axis=0) + size * cells[:: -(-len(cells) // (2 * _PLACES))]
        nearest = spatial.KDTree(middles / size).query(states / size)[1]
        _, nearest, sizes = np.unique(nearest, return_inverse=True, return_counts=True)
        members = sparse.csr_array((np.ones(len(states)), (nearest, np.arange(len(states)))))
        places = members @ states / sizes[:, None]
        return cls(
            places, TuningStats(members @ spikes.counts, members @ spikes.seconds), spread, periodic
        )

    def squared_distances(self, points: Points) -> Float[np.ndarray, "points places"]:
        offsets = points[:, None] - self.places
        if self.periodic:
            offsets[..., 0] = short_way(offsets[..., 0])
        return np.sum((offsets / self.spread) ** 2, axis=-1)


def fields(by_place: Map, has_baselines: bool) -> LeafValues:
    """The likeliest of many round fields on a background. Widths are along each coordinate."""
    counts = by_place.spikes.counts
    seconds = by_place.spikes.seconds
    totals = by_place.spikes.totals
    squares, occupancy = by_place.squared_distances(by_place.places), seconds.sum(axis=1)
    options, scores = list(product(_WIDTHS, _BACKGROUNDS)), []
    for width, background in options:
        shapes = np.exp(-squares / (2 * width**2))
        densities = (1 - background) * shapes / (shapes @ occupancy + 1e-30)[:, None]
        scores.append(np.log(densities + background / occupancy.sum()) @ counts)
    best = np.reshape(scores, (-1, len(totals))).argmax(axis=0)
    option, place = np.unravel_index(best, (len(options), len(squares)))
    widths, backgrounds = np.array(options)[option].T
    backgrounds = backgrounds * has_baselines
    in_field = np.sum(np.exp(-squares[place] / (2 * widths[:, None] ** 2)) * seconds.T, axis=1)
    return {
        "centers": by_place.places[place],
        "widths": widths[:, None] * by_place.spread,
        "covariances": (widths[:, None] * by_place.spread)[:, None] ** 2
        * np.eye(len(by_place.spread)),
        "concentrations": widths**-2,
        "peak_rates": (1 - backgrounds) * totals / (in_field + _PRIOR_SECONDS),
        "baselines": backgrounds * by_place.spikes.mean_rates,
    }


def rates_at(by_place: Map, points: Points) -> Float[np.ndarray, "neurons points"]:
    """A smoothed rate map."""
    spikes = by_place.spikes
    kernel = np.exp(-by_place.squared_distances(points) / (2 * _MAP_WIDTH**2))
    prior = _PRIOR_SECONDS * spikes.mean_rates
    return ((kernel @ spikes.counts + prior) / (kernel @ spikes.seconds + _PRIOR_SECONDS)).T


def slopes(states: Points, spikes: TuningStats, steepest: float = np.inf) -> LeafValues:
    """From the spike-triggered means, which give log-linear rates exactly for Gaussian states."""
    offsets, spread = states - states.mean(axis=0), states.std(axis=0) + 1e-30
    surplus = spikes.counts - spikes.seconds * spikes.mean_rates
    triggered = surplus.T @ (offsets / spread) / spikes.totals[:, None]
    correlations = np.atleast_2d(np.cov((offsets / spread).T))
    weights = triggered @ np.linalg.pinv(correlations, 1e-6, hermitian=True) / spread
    weights /= np.maximum((offsets @ weights.T).std(axis=0) / steepest, 1)[:, None]
    expected = np.sum(spikes.seconds * np.exp(offsets @ weights.T), axis=0) + _PRIOR_SECONDS
    biases = np.log(spikes.totals / expected) - weights @ states.mean(axis=0)
    return {"weights": weights, "biases": biases}
