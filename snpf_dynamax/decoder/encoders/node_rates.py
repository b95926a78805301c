"""Each unit's rate at learned states, and how far each unit can be trusted."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from snpf_dynamax.core import poisson
from snpf_dynamax.decoder.encoders import gaussian_process as gp
from snpf_dynamax.decoder.encoders.tallies import Table, Tallies
from snpf_dynamax.decoder.motion.states import LearnedStates
from snpf_dynamax.decoder.training import NUM_FOLDS, Training

PerUnit = Float[np.ndarray, " units"]

_WIDTHS = (0.04, 0.09, 0.2)  # of the extent: a small field, a usual one, and an interneuron's
_FIRST_DISPERSION = 2.0  # a usual one, for the fit that measures each unit's own
_FIT_WINDOW = 0.5  # seconds; bursts and rate fluctuations act over about this long
_PRIOR_SPIKES = 3.0  # of Poisson behaviour, which steady a nearly silent unit's dispersion
_LEAST_DISPERSION = 0.5  # regular firing is worth more than Poisson's, but not without limit
_LEAST_SLOPE = 0.1  # an unlucky block must not silence a unit
_LEAST_SHARED_VARIANCE = 1e-3  # a gain that varies by 3% is as good as none


class Caution(NamedTuple):
    """How hard a unit's irregularity counts against it."""

    window: float
    """The seconds over which its dispersion is measured."""
    power: float
    """On the share of its tuning that held up in other blocks."""


CAUTIONS = (Caution(0.15, 0), Caution(0.5, 2), Caution(2.0, 3))


class NodeEncoder:
    """Fits the rates to all the training data, and to all but each fold.

    Each unit's log rates are averaged over several smoothnesses, by its own evidence for each.
    """

    def __init__(self, training: Training, states: LearnedStates) -> None:
        self._states, self._tallies = states, Tallies(training.binned, training.known)
        self._cells = training.fold_of_bin * states.count + states.of_bin
        by_cell = self._cells, NUM_FOLDS * states.count
        shape = NUM_FOLDS, states.count, -1
        self._spikes = self._tallies.spikes(*by_cell).reshape(shape).mT
        self._seconds = self._tallies.seconds(*by_cell).reshape(shape).mT
        bases = [gp.smooth_features(states.place, states.motion, width) for width in _WIDTHS]

        spikes, seconds = self._spikes.sum(axis=0), self._seconds.sum(axis=0)
        middle = bases[len(bases) // 2]
        firsts = [
            gp.regress(middle, fired / _FIRST_DISPERSION, time / _FIRST_DISPERSION)
            for fired, time in zip(spikes, seconds, strict=True)
        ]
        self.rates: Table = np.exp([fit.log_rates(middle) for fit in firsts])
        self.dispersion = self._dispersion(_FIT_WINDOW)
        self._best: list[tuple[gp.Features, gp.Fit]] = []
        for unit, first in enumerate(firsts):
            data = spikes[unit] / self.dispersion[unit], seconds[unit] / self.dispersion[unit]
            fits = [gp.regress(basis, *data, first if basis is middle else None) for basis in bases]
            shares = special.softmax([fit.log_evidence for fit in fits])
            log_rates = [fit.log_rates(basis) for fit, basis in zip(fits, bases, strict=True)]
            self.rates[unit] = np.exp(shares @ log_rates)
            self._best.append((bases[shares.argmax()], fits[shares.argmax()]))

    def _without_each_fold(
        self, unit: int, features: gp.Features, start: gp.Fit | None
    ) -> Float[np.ndarray, "folds nodes"]:
        spikes, seconds = (
            x[:, unit] / self.dispersion[unit] for x in (self._spikes, self._seconds)
        )
        others = 1 - np.eye(NUM_FOLDS, dtype=np.float32)
        fits = [gp.regress(features, rest @ spikes, rest @ seconds, start) for rest in others]
        return np.exp([fit.log_rates(features) for fit in fits])

    @cached_property
    def fold_rates(self) -> Float[np.ndarray, "folds units nodes"]:
        """Rates that never saw their fold's spikes."""
        rates = [self._without_each_fold(unit, *best) for unit, best in enumerate(self._best)]
        return np.stack(rates, axis=1)

    def _dispersion(self, seconds: float) -> PerUnit:
        """Each unit's squared error about its expected counts, as a multiple of Poisson's."""
        windows = self._tallies.windows(seconds)
        expected = self._tallies.expected(*windows, self._states.of_bin, self.rates)
        squares = ((self._tallies.spikes(*windows) - expected) ** 2).sum(axis=0)
        ratios = (squares + _PRIOR_SPIKES) / (expected.sum(axis=0) + _PRIOR_SPIKES)
        return np.maximum(ratios, _LEAST_DISPERSION)

    def _gains(self, spikes: np.ndarray, rates: np.ndarray) -> PerUnit:
        """The log likelihood of ``rates`` for each fold, above that of a constant rate."""
        flat = (self._spikes.sum((0, 2)) + 0.3) / (self._seconds.sum((0, 2)) + 1)
        ratios, excess = np.log(rates / flat[:, None]), rates - flat[:, None]
        return poisson.terms(spikes, self._seconds, ratios, excess).sum(axis=(0, 2), dtype=float)

    @cached_property
    def promised(self) -> PerUnit:
        """What each unit would tell of the state, in nats, if its fitted rates were true."""
        return np.maximum(self._gains(self._seconds * self.fold_rates, self.fold_rates), 1e-6)

    def trust(self, caution: Caution) -> PerUnit:
        """What each unit's likelihood counts for, where a Poisson unit of usual stability has 1."""
        # For small modulations, this is the slope of the true log rate on the fitted one.
        slope = (1 + self._gains(self._spikes, self.fold_rates) / self.promised) / 2
        stability = np.clip(slope, _LEAST_SLOPE, 1) ** caution.power
        dispersion = self._dispersion(caution.window)
        return stability / np.average(stability, weights=self.promised / dispersion) / dispersion

    def shared_variance(self) -> float:
        """Of a gain that all units share, from the products of different units' residuals."""
        windows = self._tallies.windows(_FIT_WINDOW)
        expected = self._tallies.expected(*windows, self._states.of_bin, self.rates)

        def over_pairs(values: np.ndarray) -> float:
            weighted = values / self.dispersion
            return float(np.sum(weighted.sum(axis=1) ** 2) - np.sum(weighted**2))

        residuals = self._tallies.spikes(*windows) - expected
        variance = over_pairs(residuals) / max(over_pairs(expected), 1)
        return float(np.clip(variance, _LEAST_SHARED_VARIANCE, 1))

    def log_linear_share(self) -> float:
        """How much of what the rates explain of held-out spikes, log-linear rates explain too."""
        columns = np.hstack([self._states.place, self._states.motion])
        features = gp.with_level((columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-9))
        linear = [self._without_each_fold(unit, features, None) for unit in range(len(self.rates))]

        def explained(rates: np.ndarray) -> float:
            return float(np.sum(np.maximum(self._gains(self._spikes, rates), 0) / self.dispersion))

        return explained(np.stack(linear, axis=1)) / max(explained(self.fold_rates), 1e-9)
