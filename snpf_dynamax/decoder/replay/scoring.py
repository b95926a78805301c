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
from snpf_dynamax.decoder.replay.trajectory import TrajectoryFitter
from snpf_dynamax.decoder.state_space import PerColumn

_SURE = 2 / 3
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
        return TrajectoryFitter(self.decoder.maps, self.decoder.bin_width)

    def row(self, start: float, end: float, animal: PerColumn) -> Row:
        decoder, maps = self.decoder, self.decoder.maps
        spikes = decoder.spikes_in(start, end)
        if len(spikes.units) == 0:
            return Row(np.full((2, len(animal)), np.nan))
        order, event = self._order(spikes, start), decoder.decode(spikes, end - start)
        weights = spikes.weights * spikes.burst_weights
        shares = np.average(event.mode_probabilities[event.bins], axis=0, weights=weights)
        num_units = len(np.unique(spikes.units))
        first, last = _leading_bins(event, shares)
        ends = event.unbroken_path[[first, last]]
        trajectory = self._fitter.fit(event, first, last)
        distances = maps.distance_between(event.path[event.bins], animal[None])
        # Only a sweep has a direction.
        log_odds = forward_log_odds(maps, event, trajectory.velocities_at(event.bins))
        forward = 0.5 + shares[MODES.index("continuous")] * np.tanh(log_odds / 2) / 2
        return Row(
            ends=ends,
            kind=_kind(shares, order.p_value, event.log_evidence) if num_units > 1 else "unclear",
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

    def _order(self, spikes: EventSpikes, start: float) -> Order:
        # An event's shuffles do not depend on which other events there are.
        rng = np.random.default_rng([self.seed % 2**32, int(np.float64(start).view(np.uint64))])
        trains = self.test.trains(spikes)
        p_value = self.test.p_value(trains, rng)
        if not trains.is_testable:
            return Order(p_value=p_value)
        control = self.test.with_other_maps(trains, spikes, rng)
        return Order(True, p_value, self._control_test.p_value(control, rng))


def _leading_bins(event: DecodedEvent, shares: Float[np.ndarray, " modes"]) -> tuple[int, int]:
    """A stray spike at either end is fitted by a jump, which is no part of the path."""
    is_leading = event.mode_probabilities[event.bins, shares.argmax()] >= shares.max() / 2
    first, last = event.bins[is_leading][[0, -1]]
    return int(first), int(last)


def _kind(shares: Float[np.ndarray, " modes"], p_value: float, log_evidence: float) -> str:
    """A walk can thread any fields, so their order must matter, and they must beat random ones."""
    kind = MODES[shares.argmax()]
    is_sweep = p_value <= LEVEL and log_evidence > 0
    return kind if shares.max() >= _SURE and (kind != "continuous" or is_sweep) else "unclear"
