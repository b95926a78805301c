"""Whole models that compete for a place in the decoder."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from snpf_dynamax.backends.adf import ADF
from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.error_bars import variances_of
from snpf_dynamax.decoder.coarse_filter import Chain, Likelihoods, backward, forward
from snpf_dynamax.decoder.designs import Design, GraphDesign, Walls
from snpf_dynamax.decoder.encoders.node_rates import NodeEncoder, PerUnit
from snpf_dynamax.decoder.motion.states import LearnedStates
from snpf_dynamax.decoder.places import Belief
from snpf_dynamax.decoder.search.ladders import Selector
from snpf_dynamax.decoder.search.validation import Columns, Misses, Validation
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.training import Training

# Powers on a Poisson unit's likelihood. Recordings' best ones lay from 0.12 to 1.
_STRENGTHS = (0.12, 0.2, 0.35, 0.6, 1.0)
_SOFT_CELLS = 1.5  # times those; sharing a spike among cells has already blurred its likelihood


class Rehearsal(NamedTuple):
    """A model's posteriors in the scored steps."""

    causal: Belief
    smoothed: Belief
    drift: float = np.inf
    """The variance of a usual unit's slow gain, if it was measured."""


class Family(Protocol):
    """Models that differ only in their settings."""

    def contenders(self) -> list["Contender"]:
        """Its models, from the one that trusts the spikes least to the one that does most."""

    def design(self, settings: Settings) -> Design:
        """Fitted to all the training data."""

    def rehearse(self, settings: Settings) -> Rehearsal:
        """Each span decoded by a model that never saw its block."""


class Contender(NamedTuple):
    family: Family
    settings: Settings
    misses: Misses

    @property
    def cost(self) -> float:
        """The RMSE hangs on a few excursions, so the mean distance steadies it."""
        distances = np.linalg.norm(self.misses.errors, axis=1)
        return float(np.sqrt(np.sqrt(np.mean(distances**2)) * distances.mean()))

    @property
    def median_error(self) -> float:
        return float(np.median(np.linalg.norm(self.misses.errors, axis=1)))


@dataclass(frozen=True)
class LogLinearFamily:
    selector: Selector
    validation: Validation

    def design(self, settings: Settings) -> Design:
        return self.selector.design(settings)

    def rehearse(self, settings: Settings) -> Rehearsal:
        training, found = self.selector.training, []
        for span in self.validation.spans:
            model = self.selector.design(settings, span.fold).build(training.dt, ADF())
            counts = training.binned.counts[span.bins]
            posterior = model.smoother(model.initialize()[0], counts, progress=False)
            moments = [posterior.filtered_means, variances_of(posterior.filtered_covariances)]
            moments += [posterior.smoothed_means, variances_of(posterior.smoothed_covariances)]
            found.append(np.stack(moments, axis=1)[span.middles, :, : training.dim])
        scored = self.validation.scored(found).swapaxes(0, 1).astype(float)
        return Rehearsal(Belief(*scored[:2]), Belief(*scored[2:]))

    def contenders(self) -> list[Contender]:
        settings = self.selector.choose(progress=False)
        causal = self.rehearse(settings).causal
        misses = Misses(self.validation.errors(causal.means), causal.variances)
        return [Contender(self, settings, misses)]


class GraphFamily:
    """One set of learned states with its rates. What ``base`` sets is never changed."""

    def __init__(
        self,
        training: Training,
        validation: Validation,
        states: LearnedStates,
        base: Settings,
        walls: Walls | None,
    ) -> None:
        self._validation, self.states, self._base, self._walls = validation, states, base, walls
        self._positions = states.nodes[:, : training.dim]
        self._strengths = np.array(_STRENGTHS) * (_SOFT_CELLS if training.binned.is_soft else 1)
        self.encoder = NodeEncoder(training, states)
        self._shared, self._drift = self.encoder.shared_variance(), self.encoder.drift_variances()

    def _relative_tempering(self) -> PerUnit:
        if not self._base.dispersion:
            return np.ones_like(self.encoder.dispersion)
        return self.encoder.trust * np.median(self.encoder.dispersion)

    def _likelihoods(self, rows: list[Settings]) -> Likelihoods:
        weights = 1 / self.encoder.dispersion
        return Likelihoods(
            np.outer([row.tempering or 1.0 for row in rows], self._relative_tempering()),
            bool(self._base.drift) * self._drift * weights,
            bool(self._base.shared_gain) * self._shared,
            weights,
        )

    def _settings(self, strength: float) -> Settings:
        """With the tempering at which the units together tell ``strength`` of their worth."""
        told = self.encoder.promised @ self._relative_tempering()
        tempering = float(f"{strength * self.encoder.worth.sum() / told:.2g}")
        return replace(self._base, tempering=self._base.tempering or tempering)

    @cached_property
    def _chains(self) -> list[Chain]:
        """For each span, from the other blocks."""
        step, jump_rate, chains = self.states.step, self._base.jump_rate or 0.0, []
        for span in self._validation.spans:
            rates = self.encoder.fold_rates[span.fold]
            chain = Chain(*self.states.moves(span.fold), jump_rate, rates, step)
            chains.append(chain.coarsened(round(self._validation.step / step)))
        return chains

    @cached_property
    def _summaries(self) -> Float[np.ndarray, "nodes columns"]:
        """Functions of the state whose means give the posterior's mean and variance."""
        places = self._positions
        columns = (
            [np.cos(places), np.sin(places)] if self._validation.circular else [places, places**2]
        )
        return np.hstack(columns).astype(np.float32)

    def _moments(self, summaries: Columns) -> tuple[Columns, Columns]:
        first, second = np.split(summaries.astype(float), 2, axis=-1)
        if self._validation.circular:
            # This is the variance of a narrow posterior, which is all that ranking needs.
            return np.arctan2(second, first), np.maximum(2 - 2 * np.hypot(first, second), 1e-9)
        return first, np.maximum(second - first**2, 1e-9)

    def contenders(self) -> list[Contender]:
        rows, by_span = list(dict.fromkeys(map(self._settings, self._strengths))), []
        for chain, span in zip(self._chains, self._validation.spans, strict=True):
            steps = forward(chain, self._likelihoods(rows), span.counts, span.seconds)
            by_span.append(np.array([step.mass @ self._summaries for step in steps]))
        means, variances = self._moments(self._validation.scored(by_span).swapaxes(0, 1))
        errors = map(self._validation.errors, means)
        found = zip(rows, map(Misses, errors, variances), strict=True)
        return [Contender(self, settings, misses) for settings, misses in found]

    def _belief(self, by_span: list[np.ndarray]) -> Belief:
        mass = self._validation.scored(by_span)
        means, variances = self._moments(mass @ self._summaries)
        if self._validation.circular:
            offsets = short_way(self._positions.T - means)
            variances = np.sum(mass * offsets**2, axis=1, keepdims=True)
        return Belief(means, variances, self._positions, mass)

    def rehearse(self, settings: Settings) -> Rehearsal:
        likelihoods, filtered, smoothed = self._likelihoods([settings]), [], []
        for chain, span in zip(self._chains, self._validation.spans, strict=True):
            steps = forward(chain, likelihoods, span.counts, span.seconds)
            filtered.append(np.concatenate([step.mass for step in steps]))
            smoothed.append(backward(chain, filtered[-1]))
        drift = np.average(self._drift, weights=self.encoder.worth)
        return Rehearsal(self._belief(filtered), self._belief(smoothed), float(drift))

    def design(self, settings: Settings) -> GraphDesign:
        moves, occupancy = self.states.moves(None)
        tempering, drift, shared, weights = self._likelihoods([settings])
        entries = moves.tocoo()
        return GraphDesign(
            nodes=self.states.nodes,
            scales=self.states.scales,
            circular=self._validation.circular,
            edges=np.array(entries.coords),
            chances=entries.data,
            step=self.states.step,
            occupancy=occupancy,
            jump_rate=settings.jump_rate or 0.0,
            rates=self.encoder.rates,
            tempering=tempering[0],
            drift=drift,
            shared=shared,
            shared_weights=weights,
            walls=self._walls,
        )
