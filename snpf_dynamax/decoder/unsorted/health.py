"""Noticing channels that died or clipped after training, and marks that fit no cell."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from snpf_dynamax.decoder.unsorted.mixtures import Fit, Mixture, Squashed
from snpf_dynamax.recordings.marks import MAX_FEATURES, MarkRows

# By the number of features: the squared distance that a Gaussian's draw all but never passes.
_STRAY = special.chdtri(np.maximum(np.arange(MAX_FEATURES + 1), 1), 1e-10)
_BLOCK, _FEWEST = 200, 50  # spikes that are judged together; a few seconds of an electrode
# A value is stuck if this share of the spikes has it, and that is so many times training's most.
_STUCK_SHARE, _STUCK_FACTOR = 0.02, 4
# A block's median squared distance for each feature, which is under 1 in training.
_MENDED, _SUSPECT, _HOPELESS = 1.3, 2.0, 6.0


class Judged(NamedTuple):
    shares: Float[np.ndarray, "spikes cells"]
    """A stray has none."""
    has_bad_channel: Bool[np.ndarray, " spikes"]
    is_unusable: Bool[np.ndarray, " spikes"]


def judge(mixture: Mixture, marks: MarkRows) -> Judged:
    """One electrode's spikes, in order of time."""
    points = mixture.squashed(marks)
    is_stuck = _stuck(mixture, points)
    points[is_stuck] = np.nan
    fit, has_bad_channel = mixture.fit_of(points), is_stuck.sum(axis=1) > 0
    is_unusable = np.zeros(len(points), bool)
    blocks = np.array_split(np.arange(len(points)), max(len(points) // _BLOCK, 1))
    for rows in blocks if len(points) >= _FEWEST else []:
        misfit = _misfit(Fit(*(values[rows] for values in fit)))
        if misfit <= _SUSPECT:
            continue
        mended = _without_the_worst_feature(mixture, points[rows])
        if mended is not None:
            fit.shares[rows], fit.distances[rows], fit.known[rows] = mended
        has_bad_channel[rows] |= mended is not None
        is_unusable[rows] = mended is None and misfit > _HOPELESS
    return Judged(without_strays(fit) * ~is_unusable[:, None], has_bad_channel, is_unusable)


def without_strays(fit: Fit) -> Float[np.ndarray, "spikes cells"]:
    """A mark unlike any in training came from no neuron that has a map, so it says nothing."""
    return fit.shares * (fit.distances <= _STRAY[fit.known])[:, None]


def _stuck(mixture: Mixture, points: Squashed) -> Bool[np.ndarray, "spikes features"]:
    """A dead channel gives one value again and again, and so does one that clips."""
    is_stuck = np.zeros(points.shape, bool)
    for feature, usual in enumerate(mixture.commonest):
        values, counts = np.unique(points[:, feature], return_counts=True, equal_nan=False)
        least = max(max(_STUCK_SHARE, _STUCK_FACTOR * usual) * len(points), _FEWEST / 2)
        is_stuck[:, feature] = np.isin(points[:, feature], values[counts > least])
    return is_stuck & ~mixture.is_labels


def _misfit(fit: Fit) -> float:
    return float(np.median(fit.distances / np.maximum(fit.known, 1)))


def _without_the_worst_feature(mixture: Mixture, points: Squashed) -> Fit | None:
    """If the other features, of which there must be two to bear each other out, still fit."""
    features = np.arange(points.shape[1])
    if len(features) < 3:
        return None
    fits = [mixture.fit_of(np.where(features == gone, np.nan, points)) for gone in features]
    best = min(fits, key=_misfit)
    return best if _misfit(best) <= _MENDED else None
