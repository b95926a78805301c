"""A hidden Markov model on learned states of position and velocity."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from snpf_dynamax.core.tuning_stats import ByState, PerUnit, TuningStats
from snpf_dynamax.decoder.filters.base import OnlineFilter
from snpf_dynamax.decoder.filters.hmm import HMMFilter
from snpf_dynamax.decoder.models.base import FittedModel, Support, spread_rows
from snpf_dynamax.decoder.models.walls import Walls
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.state_space import Points, StateSpace

if TYPE_CHECKING:
    from snpf_dynamax.ssm import PointProcessSSM

_NEGLIGIBLE_MOVE = 1e-4  # a probability; dropping those keeps the moves of long steps sparse
_NOMINAL_SECONDS = 300.0  # of training, for a model that was saved without its statistics
_UNVISITED_SHARE = 0.02  # of the time, given to states that training did not visit
# A stand-in for a model with continuous states: its restarts a second, and its dispersion.
_STAND_IN_JUMP_RATE, _STAND_IN_DISPERSION = 0.5, 2.0
_WALKING_DRIFT, _WALKING_DRIFT_MEMORY = 0.2, 60.0  # or a silent unit would keep it out of its field
_WALKING_JUMP_RATE, _HEADING_SECONDS = 1e-4, 0.5  # of one that walks; how long a direction lasts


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
        """A few of any model's states, which walk or jump: enough to tell which units are due."""
        if isinstance(model, cls):
            return model
        support = model.support
        rows = spread_rows(len(support.positions))
        count = len(rows)
        occupancy = np.full(count, 1 / count)
        moves, jump_rate = sparse.eye_array(count).tocoo(), _STAND_IN_JUMP_RATE
        if model.has_rate_maps:  # it must pass through a silent field to find that unit lost
            moves, jump_rate = _random_walk(model.space, support, rows, step), _WALKING_JUMP_RATE
        few = Support(
            support.positions[rows], support.velocities[rows], occupancy, support.rates[:, rows]
        )
        return cls.from_support(model, few, moves, step, jump_rate)

    @classmethod
    def from_support(
        cls,
        model: FittedModel,
        support: Support,
        moves: sparse.coo_array,
        step: float,
        jump_rate: float,
    ) -> Self:
        """The units of ``model`` at other states, with other moves."""
        return cls(
            settings=Settings(backend="graph"),
            space=model.space,
            tempering=model.tempering,
            nodes=np.hstack([support.positions, support.velocities]),
            scales=np.ones(2 * model.space.dim),
            edges=np.array(moves.coords),
            transition_probs=moves.data,
            step=step,
            occupancy=support.occupancy,
            jump_rate=jump_rate,
            rates=support.rates,
            stats=nominal_stats(support.occupancy, support.rates),
            drift=np.full_like(model.tempering, _WALKING_DRIFT * model.has_rate_maps),
            drift_memory=_WALKING_DRIFT_MEMORY,
            shared=0.0,
            shared_memory=1.0,
            inverse_dispersion=np.full_like(model.tempering, 1 / _STAND_IN_DISPERSION),
        )

    @property
    def transition_matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.transition_probs, tuple(self.edges)), (len(self.nodes),) * 2)

    @cached_property
    def mean_rates(self) -> PerUnit:
        return (self.rates @ self.occupancy.astype(self.rates.dtype)).astype(float)

    def embedded(self, nodes: Float[np.ndarray, "count 2*dim"]) -> Points:
        """Coordinates in which plain distance says how unlike two states are."""
        positions, velocities = np.split(nodes, 2, axis=1)
        weights = 1 / self.scales[: self.space.dim] if self.space.is_mixed else 1.0
        places = self.space.embed(positions, weights)
        return np.hstack([places, velocities / self.scales[self.space.dim :]])

    def of_columns(self, columns: list[int]) -> Self:
        kept = [*columns, *(self.space.dim + column for column in columns)]
        space = self.space.of_columns(columns)
        return replace(self, space=space, nodes=self.nodes[:, kept], scales=self.scales[kept])

    def of_units(self, units: slice | np.ndarray) -> Self:
        return replace(
            self,
            tempering=self.tempering[units],
            rates=self.rates[units],
            stats=self.stats[np.s_[:], units],
            drift=self.drift[units],
            inverse_dispersion=self.inverse_dispersion[units],
        )

    @cached_property
    def log_rates(self) -> ByState:
        return np.log(np.maximum(self.rates.T, 1e-30), dtype=np.float32)

    def retuned(self, kept: PerUnit, change: ByState, tempering: PerUnit) -> Self:
        """With the log rates ``kept log rates + change``."""
        rates = np.exp(kept.astype(np.float32) * self.log_rates + change)
        return replace(self, rates=rates.T, tempering=tempering)

    def with_new_units(self, count: int) -> Self:
        """They are untuned, and count for nothing."""
        columns = (0, 0), (0, count)
        return replace(
            self,
            tempering=np.pad(self.tempering, (0, count)),
            rates=np.pad(self.rates, columns[::-1], constant_values=1),
            stats=TuningStats(
                np.pad(self.stats.counts, columns), np.pad(self.stats.seconds, columns)
            ),
            drift=np.pad(self.drift, (0, count), "median"),
            inverse_dispersion=np.pad(self.inverse_dispersion, (0, count), "median"),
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
        return Support(positions, velocities, self.occupancy, self.rates)

    @property
    def visited_support(self) -> Support:
        # The model's own occupancy is that of augmented trajectories, which also run backward.
        seconds = self.stats.seconds.max(axis=1).astype(float)
        visited = (1 - _UNVISITED_SHARE) * seconds / seconds.sum()
        return self.support._replace(occupancy=visited + _UNVISITED_SHARE * self.occupancy)

    def online_filter(self, bin_width: float, seed: int) -> OnlineFilter:
        if self.settings.backend == "graph":
            return HMMFilter([self], bin_width)
        return super().online_filter(bin_width, seed)

    def to_ssm(self, bin_width: float, space: StateSpace) -> "PointProcessSSM":
        from snpf_dynamax.decoder.models.to_dynamax import graph_ssm

        return graph_ssm(self, bin_width, space, self._backend())


def _random_walk(
    space: StateSpace, support: Support, rows: Int[np.ndarray, " few"], step: float
) -> sparse.coo_array:
    distances = space.distances(support.positions[rows], support.positions[rows])
    spacing = np.median(np.sort(distances, axis=1)[:, min(1, len(rows) - 1)])
    variance = max(support.usual_speed**2 * step * _HEADING_SECONDS, spacing**2 / 4) + 1e-12
    weights = np.exp(-np.minimum(distances**2 / (2 * variance), 30))
    weights *= weights > _NEGLIGIBLE_MOVE
    return sparse.coo_array(weights / weights.sum(axis=1, keepdims=True))


def nominal_stats(
    occupancy: Float[np.ndarray, " states"], rates: Float[np.ndarray, "units states"]
) -> TuningStats:
    """What a few minutes at these rates would be expected to give."""
    seconds = np.outer(_NOMINAL_SECONDS * occupancy, np.ones(len(rates))).astype(np.float32)
    return TuningStats(seconds * rates.T.astype(np.float32), seconds)
