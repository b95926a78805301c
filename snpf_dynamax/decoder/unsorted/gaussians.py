"""Fitting a mixture of Gaussians by expectation-maximisation.

Each step is two matrix products with the points' monomials. scikit-learn's loops over the
components, and took half of a clusterless decoder's time.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import spatial

from snpf_dynamax.decoder.clustering import cluster
from snpf_dynamax.decoder.state_space import Points

_NARROWEST = 7e-5  # variance: 3% of squashed marks' spread, so that clipped ones keep a density
_TOLERANCE, _MAX_ROUNDS = 3e-3, 100  # nats a spike; cells need not be optimal
_FEWEST_POINTS = 2.0  # a component with fewer is dropped


class Gaussians(NamedTuple):
    weights: Float[np.ndarray, " cells"]
    means: Float[np.ndarray, "cells features"]
    covariances: Float[np.ndarray, "cells features features"]

    @classmethod
    def from_sums(cls, sums: Float[np.ndarray, "cells monomials"], dim: int) -> Self:
        sums = sums[sums[:, 0] >= min(_FEWEST_POINTS, sums[:, 0].max())]
        (rows, columns), products = (
            np.triu_indices(dim + 1),
            np.empty((len(sums), dim + 1, dim + 1)),
        )
        products[:, rows, columns] = products[:, columns, rows] = sums / sums[:, :1]
        means = products[:, 0, 1:]
        covariances = products[:, 1:, 1:] - means[:, :, None] * means[:, None]
        return cls(sums[:, 0] / sums[:, 0].sum(), means, covariances + _NARROWEST * np.eye(dim))

    def coefficients(self) -> Float[np.ndarray, "cells monomials"]:
        """Of each component's weighted log density, less a constant."""
        count, dim = self.means.shape
        centring = np.concatenate([-self.means[..., None], np.tile(np.eye(dim), (count, 1, 1))], 2)
        forms = -centring.mT @ np.linalg.solve(self.covariances, centring) / 2
        forms[:, 0, 0] += np.log(self.weights) - np.linalg.slogdet(self.covariances)[1] / 2
        rows, columns = np.triu_indices(dim + 1)
        return forms[:, rows, columns] * np.where(rows == columns, 1, 2)


class Trial(NamedTuple):
    gaussians: Gaussians
    information_criterion: float
    """Akaike's. Lower is better."""
    certainty: float
    """The mean share of a point's likeliest component."""


def fit_gaussians(points: Points, size: int, rng: np.random.Generator) -> Trial:
    """Up to ``size`` components, from a start by k-means."""
    lifted = np.vstack([np.ones(len(points)), points.T])
    rows, columns = np.triu_indices(len(lifted))
    monomials = lifted[rows] * lifted[columns]
    nearest = spatial.KDTree(cluster(points, size, rng, samples_each=200)).query(points)[1]
    shares, score = (np.arange(size)[:, None] == nearest).astype(float), -np.inf
    for _ in range(_MAX_ROUNDS):
        gaussians = Gaussians.from_sums(shares @ monomials.T, points.shape[1])
        logs = gaussians.coefficients() @ monomials
        peaks = logs.max(axis=0)
        shares = np.exp(np.maximum(logs - peaks, -50))  # smaller numbers are slow
        totals = shares.sum(axis=0)
        shares /= totals
        before, score = score, np.mean(peaks + np.log(totals))
        if abs(score - before) < _TOLERANCE:
            break
    criterion = len(shares) * len(monomials) - len(points) * score
    return Trial(gaussians, float(criterion), float(np.mean(1 / totals)))
