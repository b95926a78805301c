"""What every family of models offers the search."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from snpf_dynamax.core.tuning_stats import PerUnit
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.estimators.unit_weights import Reliability, UnitWeighting
from snpf_dynamax.decoder.models.base import FittedModel
from snpf_dynamax.decoder.search.folds import Folds
from snpf_dynamax.decoder.settings import Setting, Settings
from snpf_dynamax.decoder.state_space import StateSpace

PARTICLE_BACKENDS = ("bpf", "calibrated", "ekspf")


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """Fits models of one family, to all the data or to all but a fold.

    Attributes:
        data, space, folds: What it fits to.
        fixed: The user's settings, which are never changed.
        strengths: The powers to try on the likelihood of a Poisson unit.
        slack: Held-out blocks lie among the fitted ones, so they favour more tempering than new
            data bear out. The least is taken whose loss is within this multiple of the best.
        slack_if_averaged: The same, for a model that only joins another.
        far_behind: Times the best loss. Past it, a setting's further values are not tried.
        weighting: How much each unit counts.
        num_particles: If a particle backend is asked for.
    """

    pools_bins: ClassVar[bool] = False
    """Whether the models of its folds take the folds' long steps."""

    data: BinnedData
    space: StateSpace
    folds: Folds
    fixed: Settings
    _: KW_ONLY
    strengths: tuple[float, ...] = (0.04, 0.07, 0.12, 0.2, 0.35, 0.6, 1.0)
    slack: float = 1.02
    slack_if_averaged: float = 1.02
    far_behind: float = 1.05
    weighting: UnitWeighting = UnitWeighting()
    num_particles: int = 1500

    @property
    @abstractmethod
    def defaults(self) -> Settings:
        """The settings that the user leaves open start at these."""

    def grid(self, settings: Settings) -> dict[str, Sequence[Setting]]:
        """The values to try for each other setting, given the best settings so far."""
        return {}

    @abstractmethod
    def reliability(self, settings: Settings) -> Reliability:
        """Of each unit, with the rates that these settings give."""

    @abstractmethod
    def fit(self, settings: Settings, fold: int | None = None) -> FittedModel:
        """Without the spikes and behaviour of ``fold``. Such a model may have a quicker backend."""

    @property
    def focus(self) -> list[int]:
        """The columns that it is tuned for."""
        return list(range(self.space.dim))

    def decodes(self, columns: list[int]) -> bool:
        """Whether its models tell the values of this variable apart."""
        return True

    @property
    def usual_drift(self) -> float:
        """The variance of a usual unit's slow gain, which is infinite if it was not measured."""
        return np.inf

    @property
    def start(self) -> Settings:
        settings = replace(self.defaults, **self.fixed.chosen())  # type: ignore[arg-type]
        if settings.backend in PARTICLE_BACKENDS and settings.num_particles is None:
            settings = replace(settings, num_particles=self.num_particles)
        return settings

    def temperings(self, settings: Settings) -> list[float]:
        """Those at which the units together tell each of the ``strengths`` of their information."""
        if self.fixed.tempering is not None:
            return [self.fixed.tempering]
        reliability = self.reliability(settings)
        told = reliability.expected_information @ self._unit_weights(settings)
        full = (
            reliability.effective_information.sum() / told * self.weighting.soft_factor(self.data)
        )
        return [float(f"{strength * full:.2g}") for strength in self.strengths]

    def _unit_weights(self, settings: Settings) -> PerUnit:
        weights = self.reliability(settings).weights
        return weights if settings.dispersion else np.ones_like(weights)

    def _tempering(self, settings: Settings) -> PerUnit:
        assert settings.tempering is not None
        return settings.tempering * self._unit_weights(settings)
