"""Each unit's rate at learned states, and how far each unit can be trusted."""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import special

from snpf_dynamax.core import poisson
from snpf_dynamax.decoder.designs import DRIFT_MEMORY
from snpf_dynamax.decoder.encoders import gaussian_process as gp
from snpf_dynamax.decoder.encoders.tallies import Table, Tallies
from snpf_dynamax.decoder.motion.states import LearnedStates
from snpf_dynamax.decoder.training import NUM_FOLDS, Training

PerUnit = Float[np.ndarray, " units"]

_WIDTHS = (0.06, 0.16)  # of the extent: a usual field, and an interneuron's
_NARROW_WIDTH, _MANY_STATES = 0.025, 700  # with fewer, such a field falls between the states
_FIRST_DISPERSION = 2.0  # a usual one, for the fit that measures each unit's own
_FIT_WINDOW = 0.5  # seconds; bursts and rate fluctuations act over about this long
_PRIOR_SPIKES = 3.0  # of Poisson behaviour, which steady a nearly silent unit's dispersion
_LEAST_DISPERSION = 0.5  # regular firing is worth more than Poisson's, but not without limit
_LEAST_SLOPE = 0.1  # an unlucky block must not silence a unit
_LEAST_GAIN_VARIANCE = 1e-3  # a gain that varies by 3% is as good as none
_STABILITY_POWER = 3  # a unit whose tuning changed within training is apt to change more after it
_MOST_DRIFT = 2.0  # a variance; one unit that comes and goes must not set the population's
_DRIFT_SPIKES = 10.0  # independent ones in a window, below which a unit's own drift cannot be told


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
        widths = (_NARROW_WIDTH, *_WIDTHS) if states.count > _MANY_STATES else _WIDTHS
        bases = [gp.smooth_features(states.place, states.motion, width) for width in widths]

        spikes, seconds = self._spikes.sum(axis=0), self._seconds.sum(axis=0)
        usual = bases[-2]
        firsts = [
            gp.regress(usual, fired / _FIRST_DISPERSION, time / _FIRST_DISPERSION)
            for fired, time in zip(spikes, seconds, strict=True)
        ]
        self.rates: Table = np.exp([fit.log_rates(usual) for fit in firsts])
        self.dispersion = self._dispersion()
        self._best: list[tuple[gp.Features, gp.Fit]] = []
        for unit, first in enumerate(firsts):
            data = spikes[unit] / self.dispersion[unit], seconds[unit] / self.dispersion[unit]
            fits = [gp.regress(basis, *data, first if basis is usual else None) for basis in bases]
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

    def _dispersion(self) -> PerUnit:
        """Each unit's squared error about its expected counts, as a multiple of Poisson's."""
        windows = self._tallies.windows(_FIT_WINDOW)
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

    @cached_property
    def trust(self) -> PerUnit:
        """What each unit's likelihood counts for, where a Poisson unit of usual stability has 1."""
        # For small modulations, this is the slope of the true log rate on the fitted one.
        slope = (1 + self._gains(self._spikes, self.fold_rates) / self.promised) / 2
        stability = np.clip(slope, _LEAST_SLOPE, 1) ** _STABILITY_POWER
        return stability / np.average(stability, weights=self.worth) / self.dispersion

    @property
    def worth(self) -> PerUnit:
        """The ``promised`` nats, less what dispersion takes of them."""
        return self.promised / self.dispersion

    def drift_variances(self) -> PerUnit:
        """Of each unit's slow gain, from how its held-out counts stray over long windows."""
        windows = self._tallies.windows(DRIFT_MEMORY)
        expected = self._tallies.expected(*windows, self._cells, np.hstack([*self.fold_rates]))
        squares = (self._tallies.spikes(*windows) - expected) ** 2
        excess = (squares - self.dispersion * expected).sum(axis=0)
        weights = (expected**2).sum(axis=0) + 1e-9
        own = np.clip(excess / weights, 0, _MOST_DRIFT)
        pooled = np.average(own, weights=self.worth)
        # A dozen windows say little of one unit, so the population counts for half or more.
        share = weights / (weights + (_DRIFT_SPIKES * self.dispersion) ** 2) / 2
        return np.maximum(share * own + (1 - share) * pooled, _LEAST_GAIN_VARIANCE)

    def shared_variance(self) -> float:
        """Of a gain that all units share, from the products of different units' residuals."""
        windows = self._tallies.windows(_FIT_WINDOW)
        expected = self._tallies.expected(*windows, self._states.of_bin, self.rates)

        def over_pairs(values: np.ndarray) -> float:
            weighted = values / self.dispersion
            return float(np.sum(weighted.sum(axis=1) ** 2) - np.sum(weighted**2))

        residuals = self._tallies.spikes(*windows) - expected
        variance = over_pairs(residuals) / max(over_pairs(expected), 1)
        return float(np.clip(variance, _LEAST_GAIN_VARIANCE, 1))

    def log_linear_share(self) -> float:
        """How much of what the rates explain of held-out spikes, log-linear rates explain too."""
        columns = np.hstack([self._states.place, self._states.motion])
        features = gp.with_level((columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-9))
        linear = [self._without_each_fold(unit, features, None) for unit in range(len(self.rates))]

        def explained(rates: np.ndarray) -> float:
            return float(np.sum(np.maximum(self._gains(self._spikes, rates), 0) / self.dispersion))

        return explained(np.stack(linear, axis=1)) / max(explained(self.fold_rates), 1e-9)
