"""Smoothing the offset from the tracked path, and refitting the maps to it, in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from snpf_dynamax.core import poisson
from snpf_dynamax.core.tuning_stats import DISPERSION_WINDOW, TuningStats, dispersion
from snpf_dynamax.learning.refinement.lattice import CELLS_ACROSS, Lattice, Maps, Mass

# isort: split
from dynamax.hidden_markov_model import hmm_smoother  # after TFP, whose import explains its failure

Rates = Float[np.ndarray, "bins neurons"]

_AT_ONCE = 4096  # bins; their likelihoods in every cell then take tens of megabytes
_LEAST_LOG = -30.0  # of a likelihood ratio; less would underflow


class Tuning(NamedTuple):
    """Lengths are shares of the path's longest side."""

    width: float
    """Of the maps' kernel."""
    deviation: float = 0.04
    """Of the offset."""
    seconds: float = 1.0
    """For which an offset lasts."""
    tempering: float = 1.0
    """On the likelihood of a neuron with Poisson's dispersion."""


class Round(NamedTuple):
    mass: Mass
    maps: Maps
    rates: Rates


@jax.jit
def _smoothed_mass(law: Array, moves: Array, log_likelihoods: Array) -> Array:
    return hmm_smoother(law, moves, log_likelihoods).smoothed_probs


@dataclass(frozen=True)
class Alternation:
    lattice: Lattice
    spikes: TuningStats
    dt: float
    report: Callable[[], object]

    @cached_property
    def _across(self) -> int:
        return CELLS_ACROSS[len(self.lattice.shape)]

    def _fitted(self, mass: Mass, tuning: Tuning) -> Round:
        places = self.lattice.spread(mass)
        maps = self.lattice.maps(self.spikes, places, tuning.width * self._across)
        self.report()
        return Round(mass, maps, places @ maps.T)

    def rounds(self, tuning: Tuning) -> Iterator[Round]:
        """The first is at the tracked path."""
        at_zero = ~self.lattice.offsets.any(axis=1)
        latest = self._fitted(np.tile(np.float32(at_zero), (len(self.spikes.counts), 1)), tuning)
        unit_weights = (tuning.tempering / self._dispersion(latest.rates)).astype(np.float32)
        while True:
            yield latest
            latest = self._fitted(self._smoothed(latest.maps, unit_weights, tuning), tuning)

    def _dispersion(self, rates: Rates) -> Float[np.ndarray, " neurons"]:
        starts = np.arange(0, len(rates), max(round(DISPERSION_WINDOW / self.dt), 1))
        expected = np.add.reduceat(self.spikes.seconds * rates, starts)
        return np.maximum(dispersion(np.add.reduceat(self.spikes.counts, starts), expected), 1)

    def _smoothed(self, maps: Maps, unit_weights: np.ndarray, tuning: Tuning) -> Mass:
        parts, logs = [], np.log(maps)
        for first in range(0, len(self.spikes.counts), _AT_ONCE):
            bins = slice(first, first + _AT_ONCE)
            tempered = self.spikes[bins] * unit_weights
            everywhere = poisson.summed(tempered.counts, tempered.seconds, logs, maps)
            terms = np.take_along_axis(everywhere, self.lattice.cells(bins), axis=1)
            parts.append(np.maximum(terms - terms.max(axis=1, keepdims=True), _LEAST_LOG))
        chain = self.lattice.wandering(tuning.deviation * self._across, tuning.seconds / self.dt)
        return np.array(_smoothed_mass(*chain, np.concatenate(parts)), np.float32)
