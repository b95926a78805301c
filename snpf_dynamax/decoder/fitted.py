"""What fitting a decoder finds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.backends.by_name import make_backend
from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.core.printing import axis_labels
from snpf_dynamax.decoder.calibration import Calibration, Correction
from snpf_dynamax.decoder.designs import Design, places_of
from snpf_dynamax.decoder.encoders.maps import MAX_DIM
from snpf_dynamax.decoder.frame import Frame
from snpf_dynamax.decoder.places import Mass, NoWholePosteriorError, Places
from snpf_dynamax.decoder.result import Decoded, Score
from snpf_dynamax.decoder.search.validation import Candidate
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.team import Moments, mixture
from snpf_dynamax.decoder.track import Points, Track
from snpf_dynamax.decoder.unsorted.cells import MarkCells
from snpf_dynamax.ssm import PointProcessSSM

_PLANE_GRID_POINTS = 45  # a little finer than the rate maps


@dataclass(frozen=True)
class Behaviour:
    """What the decoded quantity was like in training."""

    frame: Frame
    mean: Float[np.ndarray, " dim"]
    period: float
    """A full turn, or 0 if it does not wrap."""
    low: float
    """Where a turn starts."""
    names: NDArray | None = None
    units: NDArray | None = None

    @property
    def labels(self) -> list[str]:
        return axis_labels(len(self.mean), self.names, self.units, self.period)

    @property
    def unit(self) -> str:
        """Of distances, if all the columns have the same."""
        units = set() if self.units is None else set(map(str, self.units))
        return units.pop() if len(units) == 1 else ""

    def wrap(self, states: NDArray) -> NDArray:
        """States with any angle in the range that the training angles used."""
        if self.period:
            states[..., 0] = (states[..., 0] - self.low) % self.period + self.low
        return states

    def means(self, standard: ArrayLike) -> NDArray:
        return self.wrap(self.frame.outward(standard))


@dataclass(frozen=True)
class Member:
    """One of the models that a decoder averages."""

    design: Design
    settings: Settings
    behaviour: Behaviour
    bin_width: float

    @cached_property
    def _backend(self) -> Backend:
        grid_points = _PLANE_GRID_POINTS if len(self.behaviour.mean) == 2 else None
        name, particles = str(self.settings.backend), self.settings.num_particles or 1000
        return make_backend(name, particles, grid_points)

    @cached_property
    def standard_model(self) -> PointProcessSSM:
        return self.design.build(self.bin_width, self._backend)

    @cached_property
    def model(self) -> PointProcessSSM:
        if self.behaviour.period:
            return self.standard_model
        return self.design.build(self.bin_width, self._backend, self.behaviour.frame)

    @property
    def states(self) -> Points | None:
        """The positions that its filter gives mass to, if it does."""
        is_exact = self.settings.backend == "graph"
        return self.design.positions(len(self.behaviour.mean)) if is_exact else None


@dataclass(frozen=True)
class Fitted:
    """All that fitting found. Filters run in standard units, so no choice of unit changes them.

    The fields with defaults are absent from the files of 0.1.0.
    """

    members: list[Member]
    behaviour: Behaviour
    unit_names: NDArray
    bin_width: float
    candidates: list[Candidate]
    mean_rates: NDArray | None = None
    """Each unit's spikes per second in training."""
    held_out: Score | None = None
    calibration: Calibration | None = None
    track: Track | None = None
    cells: MarkCells | None = None
    """If it was fitted to unsorted spikes, its units are these."""

    @cached_property
    def places(self) -> Places:
        behaviour, track = self.behaviour, self.track
        if (dim := len(behaviour.mean)) > MAX_DIM:
            raise NoWholePosteriorError(
                f"a whole posterior takes at most {MAX_DIM} columns of behaviour, and there are "
                f"{dim}; leave out keep_posterior"
            )
        if track is not None:
            track = Track(behaviour.frame.inward(track.points), track.edges)
        designs = [member.design for member in self.members]
        return places_of(designs, dim, bool(behaviour.period), track)

    def _estimate(
        self, moments: list[tuple[ArrayLike, ArrayLike]], correction: Correction | None
    ) -> Moments:
        behaviour = self.behaviour
        means, covariances = mixture(moments, len(behaviour.mean), bool(behaviour.period))
        if correction is not None:
            covariances = correction.covariances(covariances)
        return behaviour.means(means), behaviour.frame.scale**2 * covariances

    def decoded(self, time: NDArray, posteriors: list[Posterior]) -> Decoded:
        """The members' posteriors as one, calibrated and in the behaviour's units."""
        behaviour, calibration = self.behaviour, self.calibration
        means, covariances = self._estimate(
            [(each.filtered_means, each.filtered_covariances) for each in posteriors],
            calibration.causal if calibration else None,
        )
        causal = Decoded(
            time=time,
            filtered_means=means,
            filtered_covariances=covariances,
            training_mean=behaviour.mean,
            period=behaviour.period,
            unit_names=self.unit_names,
            position_names=behaviour.names,
            position_units=behaviour.units,
            track=self.track,
        )
        if posteriors[0].smoothed_means is None:
            return causal
        means, covariances = self._estimate(
            [(each.smoothed_means, each.smoothed_covariances) for each in posteriors],  # type: ignore[misc]
            calibration.smoothed if calibration else None,
        )
        return replace(causal, smoothed_means=means, smoothed_covariances=covariances)

    def with_mass(self, decoded: Decoded, filtered: Mass, smoothed: Mass | None) -> Decoded:
        shares = None
        if (calibration := self.calibration) is not None:
            shares = np.array([calibration.causal.shares, calibration.smoothed.shares])
        return replace(
            decoded,
            nodes=self.behaviour.means(self.places.points),
            node_size=self.places.size(self.behaviour.frame.scale),
            filtered_mass=filtered,
            smoothed_mass=smoothed,
            region_shares=shares,
        )
