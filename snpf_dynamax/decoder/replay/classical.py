"""The literature's two scores of a sequence, from Poisson posteriors with no dynamics."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.decoder.place_maps import PlaceMaps
from snpf_dynamax.decoder.replay.event_decoder import EventSpikes, sum_rows
from snpf_dynamax.decoder.replay.route import Route

BIN_WIDTH = 0.02  # seconds, as in Davidson, Kloosterman and Wilson (2009)
_BAND = 0.075  # of the extent, on each side of a line: their 15 cm on a track of 2 m
_LINE_POINTS = 40  # from and to which lines are tried
_FIRSTS, _LASTS = np.indices((_LINE_POINTS, _LINE_POINTS), np.float32).reshape(2, -1)

Posteriors = Float[np.ndarray, "bins places"]


class ClassicalScores(NamedTuple):
    weighted_correlation: float = np.nan
    line_fit: float = np.nan
    line_speed: float = np.nan


def classical_scores(
    maps: PlaceMaps, spikes: EventSpikes, ends: Float[np.ndarray, "2 dim"]
) -> ClassicalScores:
    """Of the bins that hold a spike, if there are two."""
    bins, bin_of = np.unique((spikes.offsets / BIN_WIDTH).astype(int), return_inverse=True)
    if len(bins) < 2:
        return ClassicalScores()
    logs = sum_rows(spikes.shares, bin_of, len(bins)) @ maps.log_rates[spikes.fired]
    logs -= BIN_WIDTH * (spikes.is_observed @ maps.rates)
    mass = np.exp(logs - logs.max(axis=1, keepdims=True))
    mass /= mass.sum(axis=1, keepdims=True)
    space, along = maps.space, Route.from_ends(maps, ends).along
    if space.is_ring:  # cut open on the side that the event is farthest from
        middle = space.average(maps.points, mass.sum(axis=0))
        along = space.length_scale * short_way(maps.points - middle)[:, 0]
    times, band = BIN_WIDTH * bins, _BAND * space.extent * space.length_scale
    return ClassicalScores(
        weighted_correlation(mass, times, along), *line_fit(mass, times, along, band)
    )


def weighted_correlation(
    mass: Posteriors, times: Float[np.ndarray, " bins"], along: Float[np.ndarray, " places"]
) -> float:
    """Pearson's correlation of time and place, with the posterior as weights."""
    by_place = mass.mean(axis=0)
    places, offsets = along - by_place @ along, times - times.mean()
    covariance = np.mean(offsets * (mass @ places))
    return float(covariance / np.sqrt(offsets.var() * (by_place @ places**2) + 1e-300))


def line_fit(
    mass: Posteriors,
    times: Float[np.ndarray, " bins"],
    along: Float[np.ndarray, " places"],
    band: float,
) -> tuple[float, float]:
    """The most mass that lies within ``band`` of a line in a mean bin, and that line's slope."""
    points = np.linspace(along.min(), along.max(), _LINE_POINTS)
    near = mass @ (np.abs(along[:, None] - points) <= band).astype(float)
    progress = ((times - times[0]) / (times[-1] - times[0])).astype(np.float32)
    rows = (_FIRSTS + np.outer(progress, _LASTS - _FIRSTS) + 0.5).astype(np.intp)
    scores = near.take(rows + _LINE_POINTS * np.arange(len(times))[:, None]).mean(axis=0)
    best = scores.argmax()
    rise = (_LASTS[best] - _FIRSTS[best]) * (points[1] - points[0])
    return float(scores[best]), float(rise / (times[-1] - times[0]))
