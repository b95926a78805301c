"""From a recording to a calibrated average of models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from snpf_dynamax.core.stated_units import as_seconds
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.calibration import Calibration
from snpf_dynamax.decoder.fit import Fit
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.models.walls import Walls
from snpf_dynamax.decoder.preparation import prepare, usual_bin_width, visited_places
from snpf_dynamax.decoder.search.folds import BlockSplitter
from snpf_dynamax.decoder.search.held_out import Calibrated, calibrate, warn_if_useless
from snpf_dynamax.decoder.search.selection import Search
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.state_space import StateSpace
from snpf_dynamax.decoder.statistics.shifts import warn_if_drift_explains
from snpf_dynamax.decoder.track import Track
from snpf_dynamax.decoder.unsorted.cells import MarkCells
from snpf_dynamax.recordings.recording import Recording
from snpf_dynamax.recordings.tracking import Column, Periods, Tracking

if TYPE_CHECKING:
    from snpf_dynamax.models.arenas.base import Arena


@dataclass(frozen=True, kw_only=True)
class Training:
    """All that a user says of a fit, as ``Decoder`` describes it.

    Attributes:
        splitter: Makes the held-out blocks.
        calibrated: Which estimates will be asked for.
    """

    bin_width: float | None
    period: Periods | None
    categorical: Sequence[Column]
    min_speed: float
    fixed: Settings
    arena: Arena | Track | None
    seed: int
    progress: bool
    splitter: BlockSplitter = BlockSplitter()
    calibrated: Calibrated = Calibrated()

    def tracking(self, recording: Recording) -> Tracking:
        if recording._tracking is None:
            raise ValueError("fitting needs behaviour; give a behaviour file or arrays")
        return recording._tracking.declared(self.period, self.categorical)

    def width(self, recording: Recording) -> float:
        width = usual_bin_width(recording) if self.bin_width is None else self.bin_width
        return as_seconds("bin_width", width)

    def variables(self, recording: Recording) -> StateSpace:
        """The space, before it has its scales."""
        arena_dim = 0 if self.arena is None else self.arena.dim
        return StateSpace.from_tracking(self.tracking(recording), arena_dim)

    def data(
        self, recording: Recording, variables: StateSpace
    ) -> tuple[BinnedData, StateSpace, MarkCells | None]:
        cells = None
        if recording._spikes.marks is not None:
            cells = MarkCells.fitted(recording._own_spikes(), self.seed, self.progress)
        declared = recording._with_tracking(self.tracking(recording).without_strays())
        return *prepare(declared, self.width(recording), variables, self.min_speed, cells), cells

    def fit(self, recording: Recording, variables: StateSpace) -> Fit:
        # The products are too small for BLAS's threads to help, and they spin while they wait.
        with threadpool_limits(1, "blas"):
            data, space, cells = self.data(recording, variables)
            search = Search(data, space, self.fixed, self._arena(space), self.seed, self.splitter)
            chosen, weights, candidates = search.run(self.progress)
            average = ModelAverage(
                models=[estimator.fit(settings) for estimator, settings in chosen],
                column_weights=weights,
                bin_width=data.dt,
                unit_names=recording.unit_names if cells is None else cells.names,
                calibration=Calibration.none(space.dim),
                track=self.arena if isinstance(self.arena, Track) else None,
                cells=cells,
                visited=visited_places(data, space),
            )
            average, held_out, p_values = calibrate(average, chosen, self.calibrated, self.seed)
            for columns, score, p_value in zip(space.variables, held_out, p_values, strict=True):
                if not warn_if_useless(score, p_value, space, columns):
                    warn_if_drift_explains(data, space, columns, self.seed)
        return Fit(average, candidates, held_out[space.variables.index(space.place_columns)])

    def _arena(self, whole: StateSpace) -> Walls | Track | None:
        """The user's, in standard units."""
        arena, fixed, space = self.arena, self.fixed, whole.place
        if fixed.backend == "grid" and (whole.dim > 2 or fixed.motion == "smooth"):
            raise ValueError(
                "the grid takes a random walk in 1 or 2 dimensions; use another backend"
            )
        allowed = ["ring"] if space.is_ring else ["mask", "box", *["given"] * (arena is not None)]
        is_misplaced = arena is not None and whole.place_columns != list(range(arena.dim))
        if fixed.arena not in (None, *allowed) or is_misplaced:
            raise ValueError(
                f"the arena does not suit {whole.dim} columns of this behaviour; put its own "
                "columns first, or leave it unset"
            )
        if isinstance(arena, Track):
            return Track(space.standardize(arena.points), arena.edges)
        return None if arena is None else Walls.from_arena(arena, space)
