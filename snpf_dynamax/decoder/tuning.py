"""What a fitted model says of each unit: its rate map, and its share of the information."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from snpf_dynamax.core.tuning_stats import PerUnit
from snpf_dynamax.decoder.models.average import ModelAverage, NoMapsError
from snpf_dynamax.decoder.models.base import FittedModel

_STATE_SPACING = 0.025  # of the extent, about; a narrower kernel would show each state
_REACH = 0.07  # of the extent; no gap among the states of a visited area is wider


class Maps(NamedTuple):
    axes: list[NDArray]
    rates: Float[np.ndarray, "units *grid"]
    """Spikes a second, with the last axis along x. NaN is where the animal never came."""


def rate_maps(average: ModelAverage, size: int) -> Maps | None:
    """Of the place, in the behaviour's units, if it has one or two columns and there are maps."""
    try:
        model = average.of_place.models[0]
    except NoMapsError:
        return None
    space = model.space
    if not model.has_rate_maps or space.dim > 2:
        return None
    positions, _, occupancy, rates = model.support
    low = np.where(space.is_angle, 0, positions.min(axis=0) - _STATE_SPACING / 2)
    high = np.where(space.is_angle, 2 * np.pi, positions.max(axis=0) + _STATE_SPACING / 2)
    axes = np.linspace(low, high, size)
    points = np.reshape(np.meshgrid(*axes.T), (space.dim, -1)).T
    maps = np.empty((len(rates), len(points)))
    for part in np.split(np.arange(len(points)), size):
        # States at one place differ in velocity, and each counts by the time spent in it.
        distances = space.distances(positions, points[part]) / space.extent
        weights = occupancy[:, None] * np.exp(-((distances / _STATE_SPACING) ** 2) / 2) + 1e-300
        is_inside = distances.min(axis=0) < _REACH
        maps[:, part] = np.where(is_inside, rates @ (weights / weights.sum(axis=0)), np.nan)
    return Maps(list(space.unstandardize(axes).T), maps.reshape(-1, *[size] * space.dim))


def information_shares(model: FittedModel) -> PerUnit:
    """Skaggs's information in each unit's spikes for each second, times its tempering."""
    occupancy = model.support.occupancy
    rates = np.maximum(model.support.rates, 1e-30)
    nats = (rates * np.log(rates / (rates @ occupancy)[:, None])) @ occupancy
    told = model.tempering * np.maximum(nats, 1e-30)
    return told / told.sum()
