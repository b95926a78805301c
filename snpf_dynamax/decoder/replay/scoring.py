"""Each event's row of the table."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from snpf_dynamax.decoder.replay.classical import ClassicalScores, classical_scores
from snpf_dynamax.decoder.replay.direction import forward_log_odds
from snpf_dynamax.decoder.replay.event_decoder import DecodedEvent, EventDecoder, EventSpikes
from snpf_dynamax.decoder.replay.modes import MODES
from snpf_dynamax.decoder.replay.order_test import LEVEL, OrderTest
from snpf_dynamax.decoder.replay.sweep import SHORTEST, find_sweep
from snpf_dynamax.decoder.replay.trajectory import Trajectory, TrajectoryFitter
from snpf_dynamax.decoder.state_space import PerColumn

_SURE = 2 / 3
_CONTINUOUS = MODES.index("continuous")
_MAY_MOVE = 1 / 3  # the continuous mode must be more probable in a sweep than it is a priori
_CONTROL_SHUFFLES = 199  # it need only say whether an event passes


class Order(NamedTuple):
    testable: bool = False
    p_value: float = 1.0
    control_p_value: float = 1.0


class Row(NamedTuple):
    """See ``Replay``. Places and distances are in standard units."""

    ends: Float[np.ndarray, "2 dim"]
    kind: str = "unclear"
    order: Order = Order()
    num_spikes: int = 0
    num_units: int = 0
    mode_shares: Float[np.ndarray, " modes"] = np.full(len(MODES), np.nan)
    sweep_times: tuple[float, float] = (np.nan, np.nan)
    speed: float = np.nan
    length: float = np.nan
    distance: float = np.nan
    forward: float = np.nan
    log_evidence: float = 0.0
    edges: tuple[int, ...] = ()
    classical: ClassicalScores = ClassicalScores()


@dataclass(frozen=True)
class EventScorer:
    decoder: EventDecoder
    test: OrderTest
    seed: int

    @cached_property
    def _control_test(self) -> OrderTest:
        return replace(self.test, num_shuffles=min(self.test.num_shuffles, _CONTROL_SHUFFLES))

    @cached_property
    def _fitter(self) -> TrajectoryFitter:
        return TrajectoryFitter(self.decoder.maps, self.decoder.bin_width, self.decoder.scale)

    def row(self, start: float, end: float, animal: PerColumn) -> Row:
        decoder, maps = self.decoder, self.decoder.maps
        spikes = decoder.spikes_in(start, end)
        if len(spikes.units) == 0:
            return Row(np.full((2, len(animal)), np.nan))
        order, event = self._order(spikes, start), decoder.decode(spikes, end - start)
        weights = spikes.weights * spikes.burst_weights
        shares = np.average(event.mode_probabilities[event.bins], axis=0, weights=weights)
        num_units = len(np.unique(spikes.units))
        trajectory, forward = self._sweep(event, weights)
        ends, has_sweep = trajectory.points[[0, -1]], len(trajectory.points) > 1
        distances = maps.distance_between(event.path[event.bins], animal[None])
        # A walk can thread any fields, so their order must matter, and they must beat random ones.
        is_replay = has_sweep and order.p_value <= LEVEL and event.log_evidence > 0
        return Row(
            ends=ends,
            kind=_kind(shares, is_replay) if num_units > 1 else "unclear",
            sweep_times=trajectory.times_from(start) if has_sweep else (np.nan, np.nan),
            order=order,
            num_spikes=len(spikes.units),
            num_units=num_units,
            mode_shares=shares,
            speed=trajectory.speed,
            length=trajectory.length,
            distance=np.average(distances, weights=weights),
            forward=forward,
            log_evidence=event.log_evidence,
            edges=trajectory.edges,
            classical=classical_scores(maps, spikes, ends),
        )

    def _sweep(
        self, event: DecodedEvent, weights: Float[np.ndarray, " spikes"]
    ) -> tuple[Trajectory, float]:
        """Return the event's sweep, and the probability that it is forward.

        An event with no sweep gets a curve of one point: the place at its most typical spike.
        """
        maps, moving = self.decoder.maps, event.mode_probabilities[event.bins, _CONTINUOUS]
        sweep = find_sweep(self.decoder, event) if moving.max() > _MAY_MOVE else None
        if sweep is not None:
            trajectory = self._fitter.fit(event, sweep)
            is_moving = np.average(moving, weights=weights * sweep.holds(event.bins))
            if is_moving > _MAY_MOVE and trajectory.length >= SHORTEST * self.decoder.scale:
                velocities = trajectory.velocities_at(event.bins)
                log_odds = forward_log_odds(maps, event, sweep, velocities)
                return trajectory, 0.5 + is_moving * np.tanh(log_odds / 2) / 2
        places = event.path[event.bins]
        middle = (maps.space.distances(places, places) @ weights).argmin()
        return Trajectory(maps, places[[middle]], 0, self.decoder.bin_width), 0.5

    def finer_p_value(self, start: float, end: float, num_shuffles: int) -> float:
        """Test an event's order again, with more shuffles."""
        test = replace(self.test, num_shuffles=num_shuffles)
        return test.p_value(test.trains(self.decoder.spikes_in(start, end)), self._rng(start))

    def _rng(self, start: float) -> np.random.Generator:
        """Seed an event's shuffles, so that they do not depend on which other events there are."""
        return np.random.default_rng([self.seed % 2**32, int(np.float64(start).view(np.uint64))])

    def _order(self, spikes: EventSpikes, start: float) -> Order:
        rng = self._rng(start)
        trains = self.test.trains(spikes)
        p_value = self.test.p_value(trains, rng)
        if not trains.is_testable:
            return Order(p_value=p_value)
        control = self.test.with_other_maps(trains, spikes, rng)
        return Order(True, p_value, self._control_test.p_value(control, rng))


def _kind(shares: Float[np.ndarray, " modes"], is_replay: bool) -> str:
    """Call an event continuous if it holds a tested sweep, or else by the mode that fills it."""
    if is_replay:
        return "continuous"
    mode = int(shares.argmax())
    return MODES[mode] if shares[mode] >= _SURE and mode != _CONTINUOUS else "unclear"
