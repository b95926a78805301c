"""Decoding the held-out blocks, and the loss by which every choice is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

from snpf_dynamax.core.error_bars import share_inside, variances_of
from snpf_dynamax.decoder.estimators.base import PARTICLE_BACKENDS, Estimator
from snpf_dynamax.decoder.filters.base import MOMENTS_ALONE, Posteriors, Request
from snpf_dynamax.decoder.settings import Setting, Settings
from snpf_dynamax.decoder.state_space import Points

_WANTED_COVERAGE = 0.93  # below it, a gap from 0.95 is more than a block's noise
_MARGIN = 0.015  # a setting may have won by chance unless it lowers the loss by this share


class Candidate(NamedTuple):
    """Settings, and how they did on the held-out blocks, in the behaviour's units.

    Attributes:
        settings: What was tried.
        crps: The continuous ranked probability score: an error that also rewards honest error bars.
        rmse: The root of the mean squared distance.
        coverage: The share of bins and coordinates within 1.96 posterior standard deviations,
            before any calibration.
    """

    settings: Settings
    crps: float
    rmse: float
    coverage: float

    @property
    def cost(self) -> float:
        """The ``crps``, with a penalty for intervals that are too narrow."""
        return self.crps * (1 + 2 * max(_WANTED_COVERAGE - self.coverage, 0))


def cross_val_predict(
    estimator: Estimator,
    settings: Settings,
    request: Request,
    seed: int,
    on_its_backend: bool = False,
) -> list[Posteriors]:
    """Decode the scored steps of each span, with a model that never saw that block.

    The search puts a quick, exact filter in the place of particles. Particles have errors of their
    own, so calibration asks for the model ``on_its_backend``.
    """
    by_fold = []
    for fold, span in enumerate(estimator.folds.spans):
        data = span.steps if estimator.pools_bins else span.bins
        rows = span.scored_steps if estimator.pools_bins else span.scored_bins
        model = estimator.fit(settings, fold)
        if on_its_backend and model.settings.backend not in PARTICLE_BACKENDS:
            model = replace(model, settings=settings)
        online = model.online_filter(data.dt, seed)
        kinds = online.decode(data, request._replace(state_dim=estimator.space.dim))
        by_fold.append([posteriors.select(rows) for posteriors in kinds])
    return [Posteriors.in_turn(parts) for parts in zip(*by_fold, strict=True)]


class Trial(NamedTuple):
    """The causal errors and variances that some settings gave, in standard units.

    The error of a category is the root of half its Brier score: from 0 to 1, as a distance is.
    """

    settings: Settings
    errors: Points
    variances: Points
    columns: list[int]
    """Those that it is judged by."""

    @property
    def distances(self) -> Float[np.ndarray, " steps"]:
        return np.linalg.norm(self.errors[:, self.columns], axis=1)

    @property
    def loss(self) -> float:
        """``√(RMSE · mean distance)``. The RMSE alone hangs on a few excursions."""
        distances = self.distances
        return float(np.sqrt(np.sqrt(np.mean(distances**2)) * distances.mean()))

    def as_candidate(self, scale: Points) -> Candidate:
        """The CRPS is that of Gaussians (Gneiting and Raftery 2007)."""
        errors = (scale * self.errors)[:, self.columns]
        spread = (scale * np.sqrt(self.variances + 1e-12))[:, self.columns]
        z = errors / spread
        bell = (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5
        crps = float(np.mean(errors * special.erf(z / 2**0.5) + spread * bell))
        rmse = float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
        return Candidate(self.settings, crps, rmse, share_inside(errors, spread**2))


class Chosen(NamedTuple):
    estimator: Estimator
    settings: Settings


@dataclass(frozen=True)
class Tuned:
    """An estimator, all that was tried with it, and its best settings at rising temperings."""

    estimator: Estimator
    trials: list[Trial]
    by_tempering: list[Trial]

    @property
    def loss(self) -> float:
        return min(trial.loss for trial in self.by_tempering)

    @property
    def median_error(self) -> float:
        return min(np.median(trial.distances) for trial in self.by_tempering)

    def judged_by(self, columns: list[int]) -> Self:
        trials = [trial._replace(columns=columns) for trial in self.by_tempering]
        return replace(self, by_tempering=trials)

    def chosen(self, is_first: bool) -> Trial:
        slack = self.estimator.slack if is_first else self.estimator.slack_if_averaged
        return next(trial for trial in self.by_tempering if trial.loss <= slack * self.loss)


def _errors(estimator: Estimator, causal: Posteriors) -> Points:
    space, path = estimator.space, estimator.folds.path
    errors = space.difference(causal.means[0, :, : space.dim], path)
    if space.categories is not None and causal.probabilities is not None:
        squares = (causal.probabilities[0] - space.categories.indicators(path)) ** 2
        for column in space.categories.distinct_columns:
            errors[:, column] = np.sqrt(squares[:, space.categories.of(column)].sum(axis=1) / 2)
    return errors


def tune(estimator: Estimator, seed: int, report: Callable[[], object]) -> Tuned:
    """Coordinate search: the tempering, each other open setting in turn, and tempering again."""
    trials: dict[Settings, Trial] = {}
    dim = estimator.space.dim

    def trial(settings: Settings) -> Trial:
        if settings not in trials:
            (causal,) = cross_val_predict(estimator, settings, MOMENTS_ALONE, seed)
            variances = variances_of(causal.covariances[0])[:, :dim]
            trials[settings] = Trial(
                settings, _errors(estimator, causal), variances, estimator.focus
            )
            report()
        return trials[settings]

    def scan(settings: Settings, name: str, values: Sequence[Setting]) -> list[Trial]:
        """In turn, until the loss has risen too far to come back."""
        scanned: list[Trial] = []
        for value in values:
            scanned.append(trial(replace(settings, **{name: value})))  # type: ignore[arg-type]
            if scanned[-1].loss > estimator.far_behind * min(each.loss for each in scanned):
                break
        return scanned

    def by_tempering(settings: Settings) -> list[Trial]:
        return scan(settings, "tempering", estimator.temperings(settings)[::-1])[::-1]

    best = min(by_tempering(estimator.start), key=lambda each: each.loss)
    for name in estimator.grid(best.settings):
        if getattr(estimator.fixed, name) is None:
            rivals = scan(best.settings, name, estimator.grid(best.settings)[name])
            rival = min([best, *rivals], key=lambda each: each.loss)
            best = rival if rival.loss < (1 - _MARGIN) * best.loss else best
    last = by_tempering(best.settings)
    return Tuned(estimator, list(trials.values()), last)
