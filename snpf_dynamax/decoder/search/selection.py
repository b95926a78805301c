"""Choosing a few models to average."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.estimators.base import Estimator
from snpf_dynamax.decoder.estimators.graph import GraphEstimator
from snpf_dynamax.decoder.estimators.log_linear import MAX_DENSE_COUNTS, LogLinearEstimator
from snpf_dynamax.decoder.estimators.rate_maps import RateMapEstimator
from snpf_dynamax.decoder.estimators.trajectories import AUGMENTATIONS
from snpf_dynamax.decoder.models.base import MAX_MAPPED_DIM
from snpf_dynamax.decoder.models.walls import Walls
from snpf_dynamax.decoder.search.cross_validation import (
    Candidate,
    Chosen,
    Tuned,
    tune,
)
from snpf_dynamax.decoder.search.folds import BlockSplitter
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.state_space import StateSpace
from snpf_dynamax.decoder.track import Track


@dataclass(frozen=True)
class Search:
    """Tunes each family that the user's settings allow, and averages the good ones.

    Attributes:
        data, space: The training data.
        fixed: The user's settings.
        arena: The user's, in standard units.
        seed: Of all random draws.
        splitter: Makes the folds.
        in_the_running: Times the best loss. A model that is further behind spoils the average.
        log_linear_share: Log-linear rates that explain less than this of what the learned states'
            rates do have not decoded better, and are not tried.
    """

    data: BinnedData
    space: StateSpace
    fixed: Settings
    arena: Walls | Track | None
    seed: int
    splitter: BlockSplitter = BlockSplitter()
    in_the_running: float = 1.2
    log_linear_share: float = 0.8

    def run(self, progress: bool) -> tuple[list[Chosen], list[Candidate]]:
        """The models to average, with the safest first, and every candidate's scores."""
        with progress_bar(None, "Choosing models", progress, " models") as bar:
            tried = [tune(estimator, self.seed, bar.update) for estimator in self._estimators()]
            chosen = self._good(tried)
            finer = [tune(each, self.seed, bar.update) for each in self._refinements(chosen)]
        scores = {
            trial.settings: trial.as_candidate(self.space.scale)
            for tuned in tried + finer
            for trial in tuned.trials
        }
        good = self._good(finer) if finer else chosen
        models = [Chosen(x.estimator, x.chosen(is_first=x is good[0]).settings) for x in good]
        return models, list(scores.values())

    def _good(self, families: list[Tuned]) -> list[Tuned]:
        best = min(tuned.loss for tuned in families)
        good = [tuned for tuned in families if tuned.loss <= self.in_the_running * best]
        # With few electrodes, a few excursions decide the losses, so the median breaks their tie.
        return sorted(good, key=lambda tuned: tuned.median_error) if self.data.is_soft else good

    def _estimators(self) -> Iterator[Estimator]:
        allowed = self._encoders()
        splitter = self.splitter
        if "rate_maps" in allowed:  # particles cannot take long steps
            splitter = replace(splitter, longest_span=splitter.shortest_span)
        problem = self.data, self.space, splitter.split(self.data, self.space), self.fixed
        if "states" in allowed:
            rng = np.random.default_rng([0, self.seed % 2**32])
            for motion in [self.fixed.motion] if self.fixed.motion else AUGMENTATIONS:
                yield (graph := GraphEstimator(*problem, motion, self.arena, rng))
            is_small = np.prod(self.data.counts.shape) <= MAX_DENSE_COUNTS
            if not (is_small and graph.log_linear_share() > self.log_linear_share):
                return
        if "rate_maps" in allowed:
            assert not isinstance(self.arena, Track)
            yield RateMapEstimator(*problem, self.arena)
        if "log_linear" in allowed and (linear := LogLinearEstimator(*problem)).lags:
            yield linear
        elif allowed == {"log_linear"}:
            raise ValueError("the tracking is too broken for log-linear rates; fill its short gaps")

    def _encoders(self) -> set[str]:
        allowed = self.fixed._encoders()
        if isinstance(self.arena, Track) and "states" not in allowed:
            raise ValueError(f"a Track gives learned states, which do not go with {self.fixed}")
        if self.space.is_angle.any():
            allowed -= {"log_linear"}
        if self.space.dim > MAX_MAPPED_DIM:
            allowed &= {"log_linear"}
        if not allowed:
            raise ValueError(
                f"no encoder suits {self.space.dim} columns of this behaviour with the settings "
                f"({self.fixed}). Learned states and rate_maps take at most {MAX_MAPPED_DIM} "
                "columns, and log_linear takes no angle; choose fewer, or leave out the settings"
            )
        return allowed

    def _refinements(self, chosen: list[Tuned]) -> list[Estimator]:
        """The first family with more states if it needs them, and the rest on the same folds."""
        first = chosen[0].estimator
        if not (
            isinstance(first, GraphEstimator) and first.is_too_coarse(chosen[0].chosen(True).loss)
        ):
            return []
        folds = replace(self.splitter, fineness=first.refinement).split(self.data, self.space)
        others = [tuned.estimator for tuned in chosen if not tuned.estimator.pools_bins]
        return [first.refined(folds), *(replace(other, folds=folds) for other in others)]
