"""Choosing among the linear maps of a latent state, all of which explain the spikes alike."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.discovery.alignment import Behaviour
from snpf_dynamax.decoder.discovery.summary import latent_space
from snpf_dynamax.decoder.filters.base import Request
from snpf_dynamax.decoder.models.continuous import LinearMotion, LogLinearModel
from snpf_dynamax.decoder.state_space import Points

_AHEAD_SECONDS = 0.1


def in_order(model: LogLinearModel, data: BinnedData) -> tuple[LogLinearModel, Points]:
    """With uncorrelated coordinates of unit variance, by how much they move the counts; and their
    smoothed path. Each is signed so that its largest weight is positive."""
    smoothed = model.online_filter(data.dt, 0).decode(data, Request(smooth=True))[1]
    path, seen = smoothed.means[0], data.is_observed
    centre = path[seen].mean(axis=0)
    covariance = np.atleast_2d(np.cov(path[seen].T)) + smoothed.covariances[0, seen].mean(axis=0)
    root = np.linalg.cholesky(covariance)
    sizes = np.sqrt(data.counts.sum(axis=0))[:, None] * model.weights @ root
    # A coordinate may move no rate itself, and only drive one that does, as in an oscillation.
    step = linalg.expm(_AHEAD_SECONDS * np.linalg.solve(root, model.motion.weights @ root))
    now_and_later = np.vstack([sizes @ np.linalg.matrix_power(step, x) for x in range(3)])
    loadings, _, axes = np.linalg.svd(now_and_later, full_matrices=False)
    largest = loadings[np.abs(loadings).argmax(axis=0), np.arange(len(axes))]
    matrix = np.where(largest < 0, -1, 1)[:, None] * axes @ np.linalg.inv(root)
    moved = model.transformed(matrix, -matrix @ centre)
    return replace(moved, mean=0 * centre, covariance=np.eye(len(axes))), (path - centre) @ matrix.T


def aligned(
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


def leading(model: LogLinearModel, dim: int, dt: float) -> LogLinearModel:
    """The first coordinates of a model that is ``in_order``. What the rest drove becomes noise."""
    motion, own, rest = model.motion, slice(dim), slice(dim, None)
    driven = np.hstack([motion.sigma[own], dt**0.5 * motion.weights[own, rest]])
    return replace(
        model,
        space=latent_space(dim),
        weights=model.weights[:, own],
        biases=model.biases + np.sum(model.weights[:, rest] ** 2, axis=1) / 2,
        motion=LinearMotion(motion.weights[own, own], motion.bias[own], driven),
        mean=model.mean[own],
        covariance=model.covariance[own, own],
    )
