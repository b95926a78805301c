"""What a fitted model says of each unit: its rate map, and its share of the information."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from snpf_dynamax.core.optional import require
from snpf_dynamax.core.tuning_stats import PerUnit
from snpf_dynamax.decoder.models.average import ModelAverage, NoMapsError
from snpf_dynamax.decoder.models.base import MAX_MAPPED_DIM, FittedModel, Support
from snpf_dynamax.decoder.state_space import Points, StateSpace
from snpf_dynamax.recordings.tracking import Column

if TYPE_CHECKING:
    import xarray

MAX_RATES = 10**8
_STATE_SPACING = 0.025  # of the extent, about; a narrower kernel would show each state
_REACH = 0.07  # of the extent; no gap among the states of a visited area is wider
_AT_ONCE = 256  # points


class Maps(NamedTuple):
    axes: list[NDArray]
    rates: Float[np.ndarray, "units *grid"]
    """Spikes a second, with the last axis along x. NaN is where the animal never came."""


def _rates_at(
    points: Points, support: Support, space: StateSpace
) -> tuple[Float[np.ndarray, "units points"], Float[np.ndarray, " points"]]:
    """Kernel averages of the states' rates, and the kernels' shares of the time."""
    rates, time = np.empty((len(support.rates), len(points))), np.empty(len(points))
    for first in range(0, len(points), _AT_ONCE):
        # States at one place differ in velocity, and each counts by the time spent in it.
        part = slice(first, first + _AT_ONCE)
        distances = space.distances(support.positions, points[part]) / space.extent
        nearness = np.exp(-((distances / _STATE_SPACING) ** 2) / 2)
        weights = support.occupancy[:, None] * nearness + 1e-300
        is_inside = distances.min(axis=0) < _REACH
        rates[:, part] = np.where(
            is_inside, support.rates @ (weights / weights.sum(axis=0)), np.nan
        )
        time[part] = is_inside * weights.sum(axis=0)
    return rates, time / max(time.sum(), 1e-300)


def _limits(positions: Points, space: StateSpace) -> Float[np.ndarray, "2 dim"]:
    start = space.low / space.scale
    low = np.where(space.is_angle, start, positions.min(axis=0) - _STATE_SPACING / 2)
    high = np.where(space.is_angle, start + 2 * np.pi, positions.max(axis=0) + _STATE_SPACING / 2)
    return np.array([low, high])


def rate_maps(average: ModelAverage, size: int) -> Maps | None:
    """Of the place, in the behaviour's units, if it has one or two columns and there are maps."""
    try:
        model = average.of_place.models[0]
    except NoMapsError:
        return None
    space = model.space
    if not model.has_rate_maps or space.dim > 2:
        return None
    low, high = _limits(model.positions, space)
    axes = np.linspace(low, high, size)
    maps, _ = _rates_at(np.reshape(np.meshgrid(*axes.T), (space.dim, -1)).T, model.support, space)
    return Maps(list(space.unstandardize(axes).T), maps.reshape(-1, *[size] * space.dim))


def tuning_curves(
    average: ModelAverage, num_bins: int, named: Column | Sequence[Column] | None
) -> "xarray.DataArray":
    """From the model that counts most for the last of the columns, as it knows their context."""
    whole = average.space
    columns = (
        whole.place_columns
        if named is None
        else list(map(whole.column, np.ravel(np.array(named, object))))
    )
    if not 1 <= len(set(columns)) == len(columns) <= MAX_MAPPED_DIM:
        raise ValueError(f"give 1 to {MAX_MAPPED_DIM} different columns, of {whole.labels}")
    most = int((MAX_RATES / len(average.unit_names)) ** (1 / len(columns)))
    if not (isinstance(num_bins, Integral) and 1 <= num_bins <= most):
        raise ValueError(f"num_bins is {num_bins}; give 1 to {most:,}")
    leading = next((x for x in columns if x not in whole.place_columns), columns[0])
    support = average.models[average.column_weights[:, leading].argmax()].visited_support
    support = support._replace(positions=support.positions[:, columns])
    space = whole.of_columns(columns)
    centres, edges, coordinates = [], [], {"unit": _as_given(average.unit_names)}
    for axis, (low, high) in enumerate(_limits(support.positions, space).T):
        own, name = np.linspace(low, high, num_bins + 1), space.column_names[axis]
        labels = None
        if space.categories is not None and space.is_categorical[axis]:
            labels = space.categories.as_given(
                axis, space.categories.values[space.categories.of(axis)]
            )
            own = np.arange(len(labels) + 1) - 0.5
        centres.append((own[1:] + own[:-1]) / 2)
        edges.append(space.offset[axis] + space.scale[axis] * own)
        coordinates[name] = (edges[-1][1:] + edges[-1][:-1]) / 2 if labels is None else labels
    grid = np.meshgrid(*centres, indexing="ij")
    rates, time = _rates_at(np.reshape(grid, (space.dim, -1)).T, support, space)
    attrs = {"occupancy": time.reshape(grid[0].shape), "bin_edges": edges, "units": "Hz"}
    return require("xarray").DataArray(rates.reshape(-1, *grid[0].shape), coordinates, attrs=attrs)


def _as_given(names: NDArray) -> NDArray:
    """pynapple numbers its units."""
    is_numbered = all(name.isdecimal() and str(int(name)) == name for name in names.tolist())
    return names.astype(int) if is_numbered and max(map(len, names)) < 19 else names


def information_shares(model: FittedModel) -> PerUnit:
    """Skaggs's information in each unit's spikes for each second, times its tempering."""
    occupancy = model.support.occupancy
    rates = np.maximum(model.support.rates, 1e-30)
    nats = (rates * np.log(rates / (rates @ occupancy)[:, None])) @ occupancy
    told = model.tempering * np.maximum(nats, 1e-30)
    return told / told.sum()
