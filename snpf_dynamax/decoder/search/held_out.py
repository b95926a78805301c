"""Calibrating an average of models on the held-out blocks, and scoring it there."""

from dataclasses import replace

import numpy as np

from snpf_dynamax.core.error_bars import variances_of
from snpf_dynamax.core.warnings import FitWarning, warn
from snpf_dynamax.decoder import kernel
from snpf_dynamax.decoder.calibration import (
    CAUSAL_MARGIN,
    SMOOTHED_MARGIN,
    Calibration,
    Correction,
    Margin,
)
from snpf_dynamax.decoder.estimators.base import Estimator
from snpf_dynamax.decoder.filters.base import Posteriors, Request
from snpf_dynamax.decoder.models.average import ModelAverage, readout
from snpf_dynamax.decoder.models.base import MAX_MAPPED_DIM
from snpf_dynamax.decoder.result import Score
from snpf_dynamax.decoder.search.cross_validation import Chosen, cross_val_predict
from snpf_dynamax.decoder.state_space import Points

_LINEAR_SHARE = 0.4  # of a margin, for rates that have few weights to get wrong
_LITTLE_BETTER = 0.8  # of the error of guessing; choosing among models gains up to 10% by chance


def calibrate(average: ModelAverage, chosen: list[Chosen], seed: int) -> tuple[ModelAverage, Score]:
    """The average with its corrections, and its causal score on the held-out blocks."""
    space, first = average.space, chosen[0].estimator
    folds = first.folds
    places = average.places if space.dim <= MAX_MAPPED_DIM else None
    by_model = [
        cross_val_predict(*each, Request(True, places, np.array([weight])), seed)
        for each, weight in zip(chosen, average.weights, strict=True)
    ]
    prior = average.weights @ [model.prior_variances for model in average.models]
    causal, smoothed = (Posteriors.side_by_side(x, space.dim) for x in zip(*by_model, strict=True))
    corrections = []
    for posteriors, margin in ((causal, CAUSAL_MARGIN), (smoothed, SMOOTHED_MARGIN)):
        margin = _suited(margin, average, first)
        correction = Correction.fitted(*_misses(average, posteriors, folds.path), prior, margin)
        if places is not None and posteriors.mass is not None:
            correction = correction.with_regions(
                posteriors.mass, places.nearest(folds.path), margin
            )
        corrections.append(correction)

    # Each block's intervals are scored with a correction that was fitted to the other blocks.
    errors, variances = _misses(average, causal, folds.path)
    margin = _suited(CAUSAL_MARGIN, average, first)
    corrected = variances.copy()
    for fold in np.unique(folds.of_step):
        if (others := folds.of_step != fold).any():
            correction = Correction.fitted(errors[others], variances[others], prior, margin)
            corrected[~others] = correction.variances(variances[~others])
    guesses = space.scale * space.difference(space.standardize(space.mean), folds.path)
    score = Score._from_errors(space.scale * errors, space.scale**2 * corrected, guesses)
    return replace(average, calibration=Calibration(*corrections)), score


def _suited(margin: Margin, average: ModelAverage, estimator: Estimator) -> Margin:
    """To how far the units drift, and to how thinly training covered the maps."""
    model, data = average.models[0], estimator.data
    if not model.has_rate_maps:
        return margin._replace(share=_LINEAR_SHARE)
    distance = data.is_labelled.sum() * data.dt * (model.support.occupancy @ model.support.speeds)
    sparsity = len(average.places.points) * average.space.extent / (distance + 1e-9)
    return margin.for_drift(estimator.usual_drift).for_sparsity(sparsity)


def _misses(average: ModelAverage, posteriors: Posteriors, path: Points) -> tuple[Points, Points]:
    """The mixture's errors and variances, in standard units and before any correction."""
    space, dim = average.space, average.space.dim
    plain = readout(average.weights, Correction.none(dim), space.standard, posteriors.state_dim)
    means, covariances = kernel.combine(plain, posteriors.means, posteriors.covariances)
    return space.difference(means[:, :dim], path), variances_of(covariances)[:, :dim]


def warn_if_useless(held_out: Score) -> None:
    if held_out.rmse > _LITTLE_BETTER * held_out.baseline_rmse:
        warn(
            f"on held-out blocks the RMSE is {held_out.rmse:.3g}, little better than the "
            f"{held_out.baseline_rmse:.3g} of always guessing the mean; check that the clocks "
            "agree and that these units code this behaviour, or train on more",
            FitWarning,
        )
