"""Making intervals and regions hold the truth as often as they say, on held-out blocks."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from snpf_dynamax.core.error_bars import share_inside, variances_of
from snpf_dynamax.decoder.places import Columns, Mass

LEVELS = np.linspace(0, 1, 201)
"""The stated probabilities of regions, at which ``Correction.shares`` is tabulated."""

# The least discounts. Held-out blocks lie among the fitted ones, and miss the slow errors of new
# data. A smoother cannot average those away, so its discount rises with the gains' variance.
LEAST_CAUSAL = 0.85
_DRIFTS, _LEAST_SMOOTHED = (0.0, 0.08), (1.0, 1.5)

_LEVEL, _DEVIATIONS = 0.95, 1.96
_DISCOUNTS = np.geomspace(1, 200, 100)  # times the least
_FLOORS = (0.0, 0.3, 0.6, 0.9, 1.2)  # times the median error; more would ignore the posterior


def least_smoothed(drift: float) -> float:
    """The least discount for a smoother, where the units' slow gains have this variance."""
    return float(np.interp(drift, _DRIFTS, _LEAST_SMOOTHED))


@dataclass(frozen=True)
class Correction:
    """What the spikes told is divided by ``discount``, and the prior is left as it is.

    Attributes:
        prior: Each coordinate's variance with no spikes.
        discount: On the precision that was gained.
        floor: A variance that no number of spikes removes, as the rates themselves are in error.
        shares: The mass that a region must hold, to hold the truth as often as each of ``LEVELS``.
    """

    prior: Float[np.ndarray, " dim"]
    discount: float
    floor: float
    shares: Float[np.ndarray, " levels"] | None = None

    @classmethod
    def fitted(
        cls, errors: Columns, variances: Columns, prior: Float[np.ndarray, " dim"], least: float
    ) -> Self:
        """Of the corrections that reach 95% coverage, the one with the best interval score."""

        def least_that_covers(floor: float) -> Self:
            options = [cls(prior, float(discount), floor) for discount in least * _DISCOUNTS]
            covers = (x for x in options if share_inside(errors, x.variances(variances)) >= _LEVEL)
            return next(covers, options[-1])

        def interval_score(correction: Self) -> float:
            widths = _DEVIATIONS * np.sqrt(correction.variances(variances))
            return float(np.mean(widths + np.maximum(np.abs(errors) - widths, 0) / (1 - _LEVEL)))

        floors = (np.median(np.abs(errors)) * np.array(_FLOORS)) ** 2
        return min(map(least_that_covers, floors.tolist()), key=interval_score)

    def with_regions(self, mass: Mass, true_places: Int[np.ndarray, " bins"], least: float) -> Self:
        """No region is smaller than a Gaussian's would be, with its variance times ``least``."""
        at_the_truth = np.take_along_axis(mass, true_places[:, None], axis=1)
        needed = np.sum(mass * (mass > at_the_truth), axis=1, dtype=float) + at_the_truth[:, 0] / 2
        half_dim = len(self.prior) / 2
        widened = special.gammainc(half_dim, max(least, 1) * special.gammaincinv(half_dim, LEVELS))
        return replace(self, shares=np.maximum(np.quantile(np.minimum(needed, 1), LEVELS), widened))

    def variances(self, raw: Columns) -> Columns:
        left = np.minimum(raw / self.prior, 1)
        return raw * self.discount / (1 + (self.discount - 1) * left) + self.floor * (1 - left)

    def covariances(self, raw: Float[np.ndarray, "bins state state"]) -> np.ndarray:
        """With the leading coordinates stretched. Correlations stay as they were."""
        dim, fixed = len(self.prior), np.array(raw, float)
        diagonal = np.arange(dim)
        before = np.maximum(variances_of(fixed)[:, :dim], 1e-20)
        after = self.variances(before)
        stretch = np.ones(fixed.shape[:2])
        stretch[:, :dim] = np.sqrt(np.maximum(after - self.floor, 0) / before)
        fixed *= stretch[:, :, None] * stretch[:, None]
        fixed[:, diagonal, diagonal] = after
        return fixed


@dataclass(frozen=True)
class Calibration:
    causal: Correction
    smoothed: Correction
    information: Float[np.ndarray, ""] | None = None
    """What the first graph model gained from each tempered spike in the held-out blocks."""
