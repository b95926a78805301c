"""Making intervals and regions hold the truth as often as they say, on held-out blocks."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from snpf_dynamax.core.error_bars import share_inside
from snpf_dynamax.decoder.categories import ByCategory, Categories
from snpf_dynamax.decoder.kernel import calibrated
from snpf_dynamax.decoder.places import LEVELS, Mass
from snpf_dynamax.decoder.state_space import PerColumn, Points

_LEVEL, _DEVIATIONS = 0.95, 1.96
_DISCOUNTS = np.geomspace(0.2, 200, 120).tolist()
_FLOORS = (0.0, 0.3, 0.6, 0.9, 1.2)  # times the median error; more would ignore the posterior
_USUAL_DRIFT = 0.08  # the variance of a place cell's slow gain; hippocampus had this or more
_LEAST_SHARE = 0.1  # of a margin; even steady units meet places that training did not show
# A margin grows with the places to be mapped for each crossing of the arena in training. Here it is
# as stated, and it stays within these factors of that.
_USUAL_SPARSITY, _SPARSITY_FACTORS = 14.5, (0.7, 3.5)


class Margin(NamedTuple):
    """For the slow errors of new data, which held-out blocks among fitted ones miss."""

    discount: float
    """What new data of drifting units usually needed. A smaller one is raised toward it."""
    factor: float
    """The most that it is raised by."""
    share: float = 1.0
    """How much of the margin applies."""

    def for_drift(self, variance: float) -> Self:
        return self._replace(share=float(np.clip(variance / _USUAL_DRIFT, _LEAST_SHARE, 1)))

    def for_sparsity(self, places_per_crossing: float) -> Self:
        factor = np.clip(places_per_crossing / _USUAL_SPARSITY, *_SPARSITY_FACTORS)
        return self._replace(discount=float(factor * self.discount))

    def raised(self, discount: float) -> float:
        most = discount * (1 + self.share * (self.factor - 1))
        return max(discount, min(self.discount, most))


# A smoother averages away the quick errors alone, so it needs more.
CAUSAL_MARGIN, SMOOTHED_MARGIN = Margin(0.85, 3.0), Margin(1.5, 5.0)


@dataclass(frozen=True)
class Correction:
    """What the spikes told is divided by ``discount``, and the prior is left as it is.

    Attributes:
        prior: Each coordinate's variance with no spikes.
        discount: On the precision that was gained.
        floor: A variance that no number of spikes removes, as the rates themselves are in error.
        shares: The mass that a region must hold, to hold the truth as often as each of ``LEVELS``.
        power, doubt: For each categorical column: the power on the evidence for its categories,
            and the share of probability that stays as in training.
    """

    prior: PerColumn
    discount: PerColumn | float
    floor: PerColumn | float
    shares: Float[np.ndarray, " levels"] | None = None
    power: PerColumn | None = None
    doubt: PerColumn | None = None

    @classmethod
    def none(cls, dim: int) -> Self:
        return cls(np.ones(dim), 1.0, 0.0)

    @classmethod
    def fitted(
        cls, errors: Points, variances: Points, prior: PerColumn, margin: Margin
    ) -> "Correction":
        """Of the corrections that reach 95% coverage, the one with the best interval score."""

        def least_that_covers(floor: float) -> Correction:
            def covers(discount: float) -> bool:
                return share_inside(errors, calibrated(variances, prior, discount, floor)) >= _LEVEL

            return cls(prior, _DISCOUNTS[bisect_left(_DISCOUNTS[:-1], True, key=covers)], floor)

        def interval_score(correction: Correction) -> float:
            widths = _DEVIATIONS * np.sqrt(correction.variances(variances))
            return float(np.mean(widths + np.maximum(np.abs(errors) - widths, 0) / (1 - _LEVEL)))

        floors = (np.median(np.abs(errors)) * np.array(_FLOORS)) ** 2
        best = min(map(least_that_covers, floors.tolist()), key=interval_score)
        return replace(best, discount=margin.raised(float(best.discount)))

    def probabilities(self, probs: ByCategory, categories: Categories) -> ByCategory:
        if self.power is None or self.doubt is None:
            return probs
        columns = categories.columns
        return categories.softened(probs, self.power[columns], self.doubt[columns])

    def with_regions(
        self, mass: Mass, true_places: Int[np.ndarray, " bins"], dim: int, margin: Margin
    ) -> Self:
        at_the_truth = np.take_along_axis(mass, true_places[:, None], axis=1)
        needed = np.sum(mass * (mass > at_the_truth), axis=1, dtype=float) + at_the_truth[:, 0] / 2
        held_out = np.quantile(np.minimum(needed, 1), LEVELS)
        # The margin asks for the mass that a Gaussian's region holds once the Gaussian is widened.
        half_dim, widening = dim / 2, max(margin.discount, 1)
        widened = special.gammainc(half_dim, widening * special.gammaincinv(half_dim, LEVELS))
        return replace(self, shares=held_out + margin.share * np.maximum(widened - held_out, 0))

    def variances(self, raw: Points) -> Points:
        return calibrated(raw, self.prior, self.discount, self.floor)


@dataclass(frozen=True)
class Calibration:
    causal: Correction
    smoothed: Correction

    @classmethod
    def none(cls, dim: int) -> Self:
        return cls(Correction.none(dim), Correction.none(dim))

    def of_columns(self, columns: list[int]) -> Self:
        def part(whole: Correction) -> Correction:
            numbers = np.broadcast_arrays(whole.prior, whole.discount, whole.floor)
            prior, discount, floor = (values[columns] for values in numbers)
            return Correction(prior, discount, floor, whole.shares)

        return type(self)(part(self.causal), part(self.smoothed))
