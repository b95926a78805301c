"""The average of a few models' posteriors."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.decoder.places import mean_of

Moments = tuple[NDArray, NDArray]


def mixture(members: list[tuple[ArrayLike, ArrayLike]], dim: int, circular: bool) -> Moments:
    """The means and covariances of an even mixture. States share their positions and velocities."""
    means = [np.asarray(member[0], float) for member in members]
    covariances = [np.asarray(member[1], float) for member in members]
    if len(members) == 1:
        return means[0], covariances[0]
    shared = 2 * dim
    mean, offsets = mean_of([member[:, :shared] for member in means], circular)
    within = np.mean([member[:, :shared, :shared] for member in covariances], axis=0)
    return mean, within + np.einsum("mti,mtj->tij", offsets, offsets) / len(members)
