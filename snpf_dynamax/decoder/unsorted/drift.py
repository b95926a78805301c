"""Following the amplitudes of an electrode's cells as they drift."""

from dataclasses import dataclass, replace

import numpy as np

from snpf_dynamax.decoder.unsorted.mixtures import Mixture
from snpf_dynamax.recordings.marks import MarkRows


@dataclass(frozen=True)
class Drift:
    """Online EM for a gain on each feature, and for a shift of each cell. Their shapes stay.

    Attributes:
        gain_step: The standard deviation of a log gain's change in one block.
        steadiness: The spikes that a cell's present place counts for.
        anchoring: The share of the way back to its fitted place that a cell goes in each block.
            Cells that overlap would otherwise wander as their neurons' rates change.
        tails: The degrees of freedom of a Student's t, so that strays pull little.
        jump, most_rounds: After a step of the gains this long, the block is gone over again.
    """

    gain_step: float = 0.01
    steadiness: float = 100.0
    anchoring: float = 0.002
    tails: float = 5.0
    jump: float = 0.02
    most_rounds: int = 8

    def followed(self, fitted: Mixture, mixture: Mixture, rows: MarkRows) -> Mixture:
        """``mixture`` after one more block of marks, in which NaN is unknown."""
        variances = np.diagonal(mixture.covariances, axis1=1, axis2=2)
        for _ in range(self.most_rounds):
            points = mixture.squashed(rows)
            shares, distances, known = mixture.fit_of(points)
            shares = shares * ((self.tails + known) / (self.tails + distances))[:, None]
            spikes = shares.T @ ~np.isnan(points)
            residuals = shares.T @ np.nan_to_num(points) - spikes * mixture.means
            # How far each cell's squashed mean moves for a unit of log gain.
            slopes = (mixture.centre / mixture.scale + np.sinh(mixture.means)) / np.cosh(
                mixture.means
            )
            precision = np.sum(spikes * slopes**2 / variances, axis=0) + self.gain_step**-2
            log_gains = np.sum(residuals * slopes / variances, axis=0) / precision
            gains = np.exp(log_gains)
            mixture = replace(mixture, centre=gains * mixture.centre, scale=gains * mixture.scale)
            if np.abs(log_gains).max(initial=0) < self.jump:
                break
        own = (residuals - spikes * slopes * log_gains) / (spikes + self.steadiness)
        means = mixture.means + own + self.anchoring * (fitted.means - mixture.means)
        return replace(mixture, means=means)
