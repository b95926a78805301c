"""Gaussian intervals around estimates."""

import numpy as np
from jaxtyping import Float
from scipy import special


def share_inside(
    errors: Float[np.ndarray, "bins dim"],
    variances: Float[np.ndarray, "bins dim"],
    level: float = 0.95,
) -> float:
    """The share of the errors that lie within the central Gaussian interval of that ``level``."""
    deviations = special.ndtri((1 + level) / 2)
    return float(np.mean(errors**2 <= deviations**2 * variances))


def variances_of(covariances: Float[np.ndarray, "bins dim dim"]) -> Float[np.ndarray, "bins dim"]:
    """The diagonal of each covariance."""
    return np.diagonal(covariances, axis1=-2, axis2=-1)
