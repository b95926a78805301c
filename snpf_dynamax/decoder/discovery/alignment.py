"""Putting a discovered coordinate in the terms of a little tracked behaviour."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Int

from snpf_dynamax.core.error_bars import variances_of
from snpf_dynamax.core.warnings import FitWarning, InputWarning, warn
from snpf_dynamax.decoder.calibration import CAUSAL_MARGIN, SMOOTHED_MARGIN, Calibration, Correction
from snpf_dynamax.decoder.discovery.shapes import Shape
from snpf_dynamax.decoder.discovery.summary import latent_space
from snpf_dynamax.decoder.kernel import Probs
from snpf_dynamax.decoder.models.base import FittedModel
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.state_space import PerColumn, Points, StateSpace
from snpf_dynamax.recordings.recording import Recording

_FEWEST_BINS = 20
_RIDGE = 1.0  # bins of a coordinate that has unit variance
_PRIOR_SECONDS = 1.0  # near a state, after which its own tracked value counts for half
_POOR = 0.8  # of the error of guessing


@dataclass(frozen=True)
class Behaviour:
    """The recording's first variable.

    Attributes:
        path: In standard units, for the bins that ``is_known``.
    """

    space: StateSpace
    path: Points
    is_known: Bool[np.ndarray, " bins"]

    @classmethod
    def from_recording(
        cls,
        recording: Recording,
        rows: Int[np.ndarray, " bins"],
        width: float,
        period: float | None,
        is_ring: bool,
    ) -> Self | None:
        if recording._tracking is None:
            return None
        whole = recording._tracking
        tracking = whole.of_columns(StateSpace.from_tracking(whole).place_columns)
        if is_ring and period is None and tracking.periods == (0.0,):
            if np.nanmax(tracking.position) - np.nanmin(tracking.position) > 2.02 * np.pi:
                raise ValueError(
                    "to align a ring, give the behaviour's full turn as period (--period), such as "
                    "360; or pass align=False (--no-align)"
                )
            period = 2 * np.pi
        tracking = tracking.declared(period)
        tracked = recording._resampled(tracking, width)[rows]
        is_known = np.isfinite(tracked).all(axis=1)
        if is_known.sum() < _FEWEST_BINS or tracking.is_categorical.any():
            text = f"it takes {_FEWEST_BINS} bins of a continuous or circular variable to align to"
            warn(f"{text}, so the coordinates stay as they were found", InputWarning)
            return None
        space = StateSpace.from_tracking(tracking).scaled_to(tracked[is_known])
        return cls(space, space.standardize(tracked[is_known]), is_known)

    def regression(self, latents: Points) -> tuple[Points, PerColumn]:
        """The slopes and intercepts of the embedded behaviour."""
        known, targets = latents[self.is_known], self.space.embed(self.path)
        centred = known - known.mean(axis=0)
        gram = centred.T @ centred + _RIDGE * np.diag(latents.var(axis=0) + 1e-12)
        slopes = np.linalg.solve(gram, centred.T @ targets)
        return slopes, targets.mean(axis=0) - known.mean(axis=0) @ slopes

    def positions(self, shape: Shape, own: Points, probs: Probs, dt: float) -> Points:
        """Of states that lie at ``own``: by a linear map, bent where there is tracking enough."""
        embedded, known = shape.space.embed(own), probs[self.is_known]
        if shape.space.is_ring and self.space.is_ring:
            turns = [np.exp(1j * sign * own) for sign in (1, -1)]
            offsets = [np.mean(np.exp(1j * self.path) * (known @ x).conj()) for x in turns]
            best = int(np.abs(offsets).argmax())
            positions = np.angle(turns[best] * offsets[best])
        else:
            slopes, intercepts = self.regression(probs @ embedded)
            positions = self.space.unembed(embedded @ slopes + intercepts)
        points = self.space.embed(positions)
        residuals = known.T @ (self.space.embed(self.path) - known @ points)
        bins = shape.smoother @ known.sum(axis=0) + _PRIOR_SECONDS / dt
        return self.space.unembed(points + shape.smoother @ residuals / bins[:, None])

    def suits_latents(self, dim: int) -> bool:
        if self.space.is_angle.any() or dim < self.space.dim:
            text = "an angle" if self.space.is_angle.any() else f"{self.space.dim} columns"
            warn(f"{dim} latent coordinates cannot be aligned to {text}; try a shape", InputWarning)
            return False
        return True

    def space_with_latents(self, count: int) -> StateSpace:
        own, latent = self.space, latent_space(count)
        return StateSpace(
            offset=np.append(own.offset, latent.offset),
            scale=np.append(own.scale, latent.scale),
            period=np.append(own.period, latent.period),
            low=np.append(own.low, latent.low),
            mean=np.append(own.mean, latent.mean),
            names=np.array(own.column_names + latent.column_names),
            units=np.append(np.asarray(own.units), np.full(count, "")),
            variable_of=np.repeat([0, 1], [own.dim, count]),
            num_latent=count,
        )


def calibration(result: Decoded, model: FittedModel) -> Calibration:
    """Wide enough for the errors in the tracked bins, which the model's variances leave out."""
    space = model.space
    columns = np.arange(space.dim - space.num_latent)
    corrections = []
    for smoothed, margin in (False, CAUSAL_MARGIN), (True, SMOOTHED_MARGIN):
        errors = (result.errors(smoothed) / space.scale)[:, columns]
        variances = (variances_of(result.estimate(smoothed)[1]) / space.scale**2)[:, columns]
        known = np.isfinite(errors).all(axis=1)
        # Its spread may be far less than the behaviour's, which bounds the variance with no spikes.
        prior = model.prior_variances + np.pad(
            np.mean(errors[known] ** 2, 0), (0, space.num_latent)
        )
        own = Correction.fitted(errors[known], variances[known], prior[columns], margin)
        discount = np.where(space.is_latent, 1.0, own.discount)
        floor = np.where(space.is_latent, 0.0, own.floor)
        corrections.append(replace(own, prior=prior, discount=discount, floor=floor))
    score = result.score(smoothed=True)
    if score.rmse > _POOR * score.baseline_rmse:
        warn(
            f"what was found has little to do with the behaviour: aligned, its RMSE is "
            f"{score.rmse:.3g}, and guessing gives {score.baseline_rmse:.3g}. Pass align=False "
            "(--no-align) to see it as it is",
            FitWarning,
        )
    return Calibration(*corrections)
