"""Fitting a hidden Markov model on learned states."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool
from scipy import special

from snpf_dynamax.core.tuning_stats import DISPERSION_WINDOW, ByState, PerUnit, TuningStats
from snpf_dynamax.decoder.binned import Groups
from snpf_dynamax.decoder.estimators.base import Estimator
from snpf_dynamax.decoder.estimators.poisson_regression import Features, poisson_regression
from snpf_dynamax.decoder.estimators.rate_prior import RatePrior
from snpf_dynamax.decoder.estimators.states import LearnedStates, Recipe, context_weights
from snpf_dynamax.decoder.estimators.trajectories import AUGMENTATIONS, Augmentation
from snpf_dynamax.decoder.estimators.unit_weights import DRIFT_SECONDS, Reliability
from snpf_dynamax.decoder.models.graph import GraphModel
from snpf_dynamax.decoder.models.walls import Walls
from snpf_dynamax.decoder.search.folds import Folds
from snpf_dynamax.decoder.settings import MAX_STATES, Settings
from snpf_dynamax.decoder.track import Track

_UNITS_COMPARED = 200  # with log-linear rates; more would not change the verdict


class _Rates(NamedTuple):
    fitted: ByState
    held_out: ByState
    """For each fold in turn, from the others."""
    reliability: Reliability
    drift_variances: PerUnit
    shared_variance: float


@dataclass(frozen=True, eq=False)
class GraphEstimator(Estimator):
    """Learns states and their moves from the path, and each unit's rate at each state.

    Attributes:
        columns: Its focus.
        motion: Which of the ``AUGMENTATIONS`` makes the states.
        arena: The user's, in standard units.
        rng: For the augmented trajectories and their clusters.
        context_weight: As for ``Augmentation``. With one, the models serve all but the place.
        state_counts: For one, two and three columns. Twice as many gained nothing on place cells.
        most_contexts: Each combination of categories adds as many again, up to this multiple.
        too_coarse, refinement: Where states lie this far apart beside the error, they limit it,
            and so many times more are tried.
        jump_rate: Restarts a second. More let every burst of replay carry the estimate off.
        drift_memory: Seconds. A unit's gain must outlast a lap or two, or it would take a visit to
            the field for drift.
        shared_memory: Seconds. The shared gain follows bursts.
        first_dispersion: A usual one, for the fit that measures each unit's own.
        prior: On the log rates.
    """

    pools_bins = True

    columns: list[int]
    motion: str
    arena: Walls | Track | None
    rng: np.random.Generator
    _: KW_ONLY
    context_weight: float = 0.0
    strengths: tuple[float, ...] = (0.12, 0.2, 0.35, 0.6, 1.0)
    slack_if_averaged: float = 1.15
    far_behind: float = 1.4
    state_counts: tuple[int, ...] = (300, 450, 900)
    most_contexts: int = 3
    too_coarse: float = 0.5
    refinement: int = 4
    jump_rate: float = 1e-4
    drift_memory: float = DRIFT_SECONDS
    shared_memory: float = 0.5
    first_dispersion: float = 2.0
    prior: RatePrior = RatePrior()
    _by_fold: dict[int | None, GraphModel] = field(default_factory=dict, init=False)

    @property
    def defaults(self) -> Settings:
        return Settings(
            encoder="states",
            motion=self.motion,
            dispersion=True,
            jump_rate=float(f"{self.jump_rate + self.states.switching_rate:.2g}"),
            backend="graph",
            num_states=self._state_count,
            drift=True,
            shared_gain=True,
        )

    @property
    def focus(self) -> list[int]:
        return self.columns

    @property
    def _augmentation(self) -> Augmentation:
        return replace(AUGMENTATIONS[self.motion], context_weight=self.context_weight)

    @cached_property
    def _is_context(self) -> Bool[np.ndarray, " dim"]:
        return context_weights(self.data, self.space, self._augmentation) > 0

    def decodes(self, columns: list[int]) -> bool:
        if self.context_weight and columns == self.space.place_columns:
            return False  # so that it decodes as it would alone
        return columns[0] in self.columns or bool(self._is_context[columns[0]])

    @cached_property
    def _state_count(self) -> int:
        categories = self.data.path[self.data.is_tracked][
            :, self.space.is_categorical & self._is_context
        ]
        contexts = len(np.unique(categories, axis=0)) if categories.size else 1
        usual = self.state_counts[min(len(self.columns), len(self.state_counts)) - 1]
        if self.space.is_categorical.all():
            return max(usual, contexts)  # it then finds one for each combination
        return self.fixed.num_states or min(usual * min(contexts, self.most_contexts), MAX_STATES)

    @cached_property
    def states(self) -> LearnedStates:
        recipe = Recipe(self.columns, self._augmentation, self.arena, self._state_count)
        return LearnedStates(self.data, self.space, self.folds.of_bin, recipe, self.rng)

    @cached_property
    def _fold_states(self) -> Groups:
        """Each labelled bin's state, numbered anew in each fold."""
        numbers = self.folds.of_bin * self.states.count + self.states.of_bin
        return np.where(self.data.is_labelled, numbers, -1)

    @cached_property
    def _fold_stats(self) -> TuningStats:
        return self.data.sum_by(self._fold_states, len(self.folds) * self.states.count)

    def _rows(self, fold: int) -> slice:
        return slice(fold * self.states.count, (fold + 1) * self.states.count)

    def _stats(self, fold: int | None) -> TuningStats:
        others = [self._fold_stats[self._rows(x)] for x in range(len(self.folds)) if x != fold]
        return sum(others[1:], others[0])

    def _held_out_rates(
        self, features: Features, dispersion: PerUnit, units: np.ndarray, start: ByState | None
    ) -> ByState:
        log_rates = []
        for fold in range(len(self.folds)):
            stats = self._stats(fold)[np.s_[:], units] * (1 / dispersion[units])
            log_rates.append(poisson_regression(features, stats, start).log_rates(features))
        return np.exp(np.concatenate(log_rates))

    @cached_property
    def _rates(self) -> _Rates:
        """Quasi-Poisson regressions: each unit's statistics are divided by its dispersion."""
        bases = self.prior.bases(self.states.place, self.states.motion, self.states.contexts)
        states = np.where(self.data.is_labelled, self.states.of_bin, -1)
        stats = self._stats(None)
        rough = None
        for rank in dict.fromkeys([self.prior.ranks[0], bases[0].shape[1]]):  # quick, then whole
            features = bases[0][:, -rank:]
            fit = poisson_regression(features, stats * (1 / self.first_dispersion), rough)
            rough = fit.log_rates(features)
        assert rough is not None
        dispersion = self.weighting.dispersion(self.data, states, np.exp(rough))
        fits = [poisson_regression(basis, stats * (1 / dispersion), rough) for basis in bases]
        log_rates = np.array([fit.log_rates(basis) for fit, basis in zip(fits, bases, strict=True)])
        shares = special.softmax([fit.log_evidences for fit in fits], axis=0).astype(np.float32)
        fitted = np.exp(np.einsum("bu,bsu->su", shares, log_rates))

        held_out = np.empty_like(self._fold_stats.counts)
        for best in np.unique(shares.argmax(axis=0)):
            units = np.flatnonzero(shares.argmax(axis=0) == best)
            start = log_rates[best][:, units]
            held_out[:, units] = self._held_out_rates(bases[best], dispersion, units, start)
        reliability = self.weighting.reliability(self._fold_stats, held_out, dispersion)
        slow = self.data.in_windows(self.drift_memory, self._fold_states, held_out)
        quick = self.data.in_windows(DISPERSION_WINDOW, states, fitted)
        drift = self.weighting.drift_variances(*slow, reliability)
        shared = self.weighting.shared_variance(*quick, reliability)
        return _Rates(fitted, held_out, reliability, drift, shared)

    def reliability(self, settings: Settings) -> Reliability:
        return self._rates.reliability

    @property
    def usual_drift(self) -> float:
        rates = self._rates
        return np.average(rates.drift_variances, weights=rates.reliability.effective_information)

    def log_linear_share(self) -> float:
        """How much of what its rates explain of held-out spikes, log-linear rates explain too."""
        columns = np.hstack([self.states.place, self.states.motion], dtype=np.float32)
        features = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-9)
        dispersion = self._rates.reliability.dispersion
        units = np.arange(0, len(dispersion), 1 + len(dispersion) // _UNITS_COMPARED)
        stats = self._fold_stats[np.s_[:], units]

        def explained(rates: ByState) -> float:
            nats = stats.log_likelihood_ratio(rates, stats.mean_rates)
            return float(np.sum(np.maximum(nats, 0) / dispersion[units]))

        linear = self._held_out_rates(features, dispersion, units, None)
        return explained(linear) / max(explained(self._rates.held_out[:, units]), 1e-9)

    def is_too_coarse(self, loss: float) -> bool:
        may_grow = self.fixed.num_states is None and not self.context_weight
        return may_grow and self.states.coarseness > self.too_coarse * loss

    def refined(self, folds: Folds) -> Self:
        counts = tuple(self.refinement * count for count in self.state_counts)
        return replace(self, folds=folds, state_counts=counts)

    def fit(self, settings: Settings, fold: int | None = None) -> GraphModel:
        if fold is not None:
            settings = replace(settings, backend="graph")
        if fold not in self._by_fold:
            self._by_fold[fold] = self._fit(settings, fold)
        return replace(self._by_fold[fold], settings=settings, tempering=self._tempering(settings))

    def _fit(self, settings: Settings, fold: int | None) -> GraphModel:
        """The search changes only the tempering, so this is done once for each fold."""
        transitions, occupancy = self.states.transitions(fold)
        rates = self._rates
        inverse_dispersion = 1 / rates.reliability.dispersion
        model = GraphModel(
            settings=settings,
            space=self.space,
            tempering=self._tempering(settings),
            nodes=self.states.nodes,
            scales=self.states.scales,
            edges=np.array(transitions.coords),
            transition_probs=transitions.data,
            step=self.states.step,
            occupancy=occupancy,
            jump_rate=settings.jump_rate or 0.0,
            rates=(rates.fitted if fold is None else rates.held_out[self._rows(fold)]).T,
            stats=self._stats(fold),
            drift=bool(settings.drift) * rates.drift_variances * inverse_dispersion,
            drift_memory=self.drift_memory,
            shared=bool(settings.shared_gain) * rates.shared_variance,
            shared_memory=self.shared_memory,
            inverse_dispersion=inverse_dispersion,
            walls=self.arena if isinstance(self.arena, Walls) else None,
        )
        return model if fold is None else model.coarsened(round(self.folds.step / model.step))
