"""From what the searches found to an average of models, in coordinates that a user can read."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.discovery.alignment import Behaviour
from snpf_dynamax.decoder.discovery.discrete import DiscreteStates
from snpf_dynamax.decoder.discovery.held_out import Split
from snpf_dynamax.decoder.discovery.shape_search import dispersion_about
from snpf_dynamax.decoder.filters.base import Request
from snpf_dynamax.decoder.models.base import FittedModel
from snpf_dynamax.decoder.models.continuous import LogLinearModel
from snpf_dynamax.decoder.state_space import Points

if TYPE_CHECKING:
    from snpf_dynamax.decoder.discovery.latent_search import Latents

_MOST_DISCRETE_DIM = 8  # coordinates that are given for discrete states alone


class Weighted(NamedTuple):
    """The first gives the coordinates."""

    models: list[FittedModel]
    rate_weights: Float[np.ndarray, " models"]


def _in_order(model: LogLinearModel, data: BinnedData) -> tuple[LogLinearModel, Points]:
    """With uncorrelated coordinates of unit variance, by how much they move the counts; and their
    smoothed path. Each is signed so that its largest weight is positive."""
    smoothed = model.online_filter(data.dt, 0).decode(data, Request(smooth=True))[1]
    path, seen = smoothed.means[0], data.is_observed
    centre = path[seen].mean(axis=0)
    covariance = np.atleast_2d(np.cov(path[seen].T)) + smoothed.covariances[0, seen].mean(axis=0)
    root = np.linalg.cholesky(covariance)
    sizes = np.sqrt(data.counts.sum(axis=0))[:, None] * model.weights @ root
    loadings, _, axes = np.linalg.svd(sizes, full_matrices=False)
    largest = loadings[np.abs(loadings).argmax(axis=0), np.arange(len(axes))]
    matrix = np.where(largest < 0, -1, 1)[:, None] * axes @ np.linalg.inv(root)
    moved = model.transformed(matrix, -matrix @ centre)
    return replace(moved, mean=0 * centre, covariance=np.eye(len(axes))), (path - centre) @ matrix.T


def _aligned(
    model: LogLinearModel, path: Points, behaviour: Behaviour
) -> tuple[LogLinearModel, Points]:
    """The behaviour's best linear estimates come first, and then what is uncorrelated with them."""
    slopes, intercepts = behaviour.regression(path)
    rest = linalg.null_space(slopes.T).T
    # Each of the rest stays as near as it can to one of the leading coordinates.
    rest = linalg.qr(rest, mode="r")[0]
    rest *= np.where(rest.diagonal() < 0, -1, 1)[:, None]
    matrix, shift = np.vstack([slopes.T, rest]), np.r_[intercepts, np.zeros(len(rest))]
    space = behaviour.space_with_latents(len(rest))
    return replace(model.transformed(matrix, shift), space=space), path @ matrix.T + shift


def latent_models(
    found: Latents, split: Split, data: BinnedData, behaviour: Behaviour | None
) -> Weighted:
    """Each discrete state lies at the mean of the continuous coordinates while it lasts."""
    model, path = _in_order(found.continuous, data.select(split.rows))
    if behaviour is not None and behaviour.suits_latents(path.shape[1]):
        model, path = _aligned(model, path, behaviour)
    space = model.space
    if found.share == 0:
        most = max(_MOST_DISCRETE_DIM, space.dim - space.num_latent)
        space = space.of_columns(list(range(min(space.dim, most))))
    graphs: list[FittedModel] = []
    for chain in found.chains:
        probs = DiscreteStates().steps(split.whole, split.dt, len(chain.rates)).expected(chain)[0]
        positions = probs.T @ path[:, : space.dim] / (probs.sum(axis=0)[:, None] + 1e-6)
        dispersion = dispersion_about(split.whole, probs @ chain.rates, split.dt)
        tempering = np.full(len(dispersion), found.chain_strength)
        graphs.append(chain.as_model(space, positions, split.dt, tempering, dispersion))
    shares = np.full(len(graphs), (1 - found.share) / len(graphs))
    if found.share == 0:
        return Weighted(graphs, shares)
    return Weighted([model, *graphs], np.r_[found.share, shares])
