"""A hidden Markov model on learned states of position and velocity."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from snpf_dynamax.core.tuning_stats import PerUnit, TuningStats
from snpf_dynamax.decoder.filters.base import OnlineFilter
from snpf_dynamax.decoder.filters.hmm import HMMFilter
from snpf_dynamax.decoder.models.base import FittedModel, Support
from snpf_dynamax.decoder.models.walls import Walls
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.state_space import StateSpace

if TYPE_CHECKING:
    from snpf_dynamax.ssm import PointProcessSSM

_NEGLIGIBLE_MOVE = 1e-4  # a probability; dropping those keeps the moves of long steps sparse
_NOMINAL_SECONDS = 300.0  # of training, for a model that was saved without its statistics
# A stand-in for a model with continuous states: its states, restarts a second and dispersion.
_STAND_IN_STATES, _STAND_IN_JUMP_RATE, _STAND_IN_DISPERSION = 400, 0.5, 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class GraphModel(FittedModel):
    """``GraphWalk`` with ``NodeRates`` and ``DriftingGains``, whose arguments it holds.

    Attributes:
        nodes: Each state's position and velocity.
        scales: What counts as one unit of distance along each of those.
        edges, transition_probs: The entries of the transition matrix, for ``step`` seconds.
        occupancy: The probabilities at the start, and after a restart.
        jump_rate: Restarts a second.
        rates: Spikes a second, at gains of one.
        stats: The spikes and seconds that the rates were fitted to.
        drift, drift_memory: The prior variance of each unit's gain, and the seconds that it lasts.
        shared, shared_memory: The same for the gain that all share.
        inverse_dispersion: What each unit's spikes count for in that.
        walls: The user's arena, if any.
    """

    nodes: Float[np.ndarray, "states 2*dim"]
    scales: Float[np.ndarray, " 2*dim"]
    edges: Int[np.ndarray, "2 moves"]
    transition_probs: Float[np.ndarray, " moves"]
    step: float
    occupancy: Float[np.ndarray, " states"]
    jump_rate: float
    rates: Float[np.ndarray, "units states"]
    stats: TuningStats
    drift: PerUnit
    drift_memory: float
    shared: float
    shared_memory: float
    inverse_dispersion: PerUnit
    walls: Walls | None = None

    def __post_init__(self) -> None:
        """The kernel checks no index, so the arrays of a damaged file must not reach it."""
        units, states = self.rates.shape
        by_unit = self.tempering, self.drift, self.inverse_dispersion
        if not (
            all(values.shape == (units,) for values in by_unit)
            and self.nodes.shape == (states, 2 * self.space.dim)
            and self.occupancy.shape == (states,)
            and self.edges.shape == (2, len(self.transition_probs))
            and 0 <= self.edges.min() <= self.edges.max() < states
            and self.stats.counts.shape == self.stats.seconds.shape == (states, units)
        ):
            raise ValueError("the arrays of a model differ in size")
        if not all(np.isfinite(x).all() and (x >= 0).all() for x in (*by_unit, self.rates)):
            raise ValueError("a model's rates or weights are negative or not finite")

    @classmethod
    def standing_in_for(cls, model: FittedModel, step: float) -> Self:
        """A few of any model's states, which stay or jump: enough to tell which units are due."""
        if isinstance(model, cls):
            return model
        support = model.support
        count = min(_STAND_IN_STATES, len(support.positions))
        rows = np.linspace(0, len(support.positions) - 1, count).astype(int)
        occupancy = np.full(count, 1 / count)
        return cls(
            settings=Settings(backend="graph"),
            space=model.space,
            tempering=model.tempering,
            nodes=np.pad(support.positions[rows], ((0, 0), (0, model.space.dim))),
            scales=np.ones(2 * model.space.dim),
            edges=np.tile(np.arange(count), (2, 1)),
            transition_probs=np.ones(count),
            step=step,
            occupancy=occupancy,
            jump_rate=_STAND_IN_JUMP_RATE,
            rates=support.rates[:, rows],
            stats=nominal_stats(occupancy, support.rates[:, rows]),
            drift=np.zeros_like(model.tempering),
            drift_memory=1.0,
            shared=0.0,
            shared_memory=1.0,
            inverse_dispersion=np.full_like(model.tempering, 1 / _STAND_IN_DISPERSION),
        )

    @property
    def transition_matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.transition_probs, tuple(self.edges)), (len(self.nodes),) * 2)

    def of_units(self, units: slice | np.ndarray) -> Self:
        return replace(
            self,
            tempering=self.tempering[units],
            rates=self.rates[units],
            stats=self.stats[np.s_[:], units],
            drift=self.drift[units],
            inverse_dispersion=self.inverse_dispersion[units],
        )

    def coarsened(self, repeats: int) -> Self:
        """With so many steps as one."""
        one_step = matrix = self.transition_matrix
        for _ in range(repeats - 1):
            matrix = matrix @ one_step
            matrix = sparse.csr_array(matrix * (matrix > _NEGLIGIBLE_MOVE))
        entries = (sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix).tocoo()
        edges = np.array(entries.coords)
        return replace(self, edges=edges, transition_probs=entries.data, step=repeats * self.step)

    @cached_property
    def support(self) -> Support:
        positions, velocities = np.split(self.nodes, 2, axis=1)
        return Support(positions, np.linalg.norm(velocities, axis=1), self.occupancy, self.rates)

    def online_filter(self, bin_width: float, seed: int) -> OnlineFilter:
        if self.settings.backend == "graph":
            return HMMFilter([self], bin_width)
        return super().online_filter(bin_width, seed)

    def to_ssm(self, bin_width: float, space: StateSpace) -> "PointProcessSSM":
        from snpf_dynamax.decoder.models.to_dynamax import graph_ssm

        return graph_ssm(self, bin_width, space, self._backend())


def nominal_stats(
    occupancy: Float[np.ndarray, " states"], rates: Float[np.ndarray, "units states"]
) -> TuningStats:
    """What a few minutes at these rates would be expected to give."""
    seconds = np.outer(_NOMINAL_SECONDS * occupancy, np.ones(len(rates))).astype(np.float32)
    return TuningStats(seconds * rates.T.astype(np.float32), seconds)
