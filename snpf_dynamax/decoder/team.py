"""The average of a few models' posteriors."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.core.angles import short_way

Moments = tuple[NDArray, NDArray]

_LEAD = 2.0  # times each other model's weight; an even average lost 2% in open fields


def shares(count: int) -> Float[np.ndarray, " members"]:
    """Each model's weight in the average."""
    weights = np.r_[_LEAD, np.ones(count - 1)]
    return weights / weights.sum()


def average(values: list[NDArray] | NDArray) -> NDArray:
    """Over the models, which come first."""
    stacked = np.asarray(values)
    return np.tensordot(shares(len(stacked)).astype(stacked.dtype), stacked, axes=1)


def mean_of(means: list[NDArray], circular: bool) -> tuple[NDArray, NDArray]:
    """The average of the models' means, and how far each lies from it."""
    offsets = np.array(means, float) - means[0]
    if circular:
        offsets[..., 0] = short_way(offsets[..., 0])
    return means[0] + average(offsets), offsets - average(offsets)


def mixture(members: list[tuple[ArrayLike, ArrayLike]], dim: int, circular: bool) -> Moments:
    """The mixture's means and covariances, of the positions and velocities that all states have."""
    means = [np.asarray(member[0], float) for member in members]
    covariances = [np.asarray(member[1], float) for member in members]
    if len(members) == 1:
        return means[0], covariances[0]
    shared = 2 * dim
    mean, offsets = mean_of([member[:, :shared] for member in means], circular)
    within = average([member[:, :shared, :shared] for member in covariances])
    return mean, within + average(offsets[..., None] * offsets[..., None, :])
