"""The average of a few models' posteriors, which is what a fitted decoder is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from snpf_dynamax.decoder import kernel
from snpf_dynamax.decoder.calibration import Calibration, Correction
from snpf_dynamax.decoder.models.base import MAX_MAPPED_DIM, FittedModel
from snpf_dynamax.decoder.models.graph import GraphModel
from snpf_dynamax.decoder.places import NoWholePosteriorError, Places
from snpf_dynamax.decoder.result import Decoded
from snpf_dynamax.decoder.state_space import StateSpace
from snpf_dynamax.decoder.track import Track
from snpf_dynamax.decoder.unsorted.cells import MarkCells
from snpf_dynamax.decoder.unsorted.reader import MarkReader

if TYPE_CHECKING:
    from snpf_dynamax.ssm import PointProcessSSM

_FIRST_WEIGHT = 2.0  # times each other model's; an even average lost 2% in open fields


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelAverage:
    """Models, their weights and their calibration.

    Attributes:
        models: The first is the one to use alone.
        bin_width: Seconds.
        unit_names: In the order of the models' units.
        calibration: Of the mixture's variances.
        track: The user's, if any.
        cells: If it was fitted to unsorted spikes, its units are these.
    """

    models: Sequence[FittedModel]
    bin_width: float
    unit_names: NDArray
    calibration: Calibration
    track: Track | None = None
    cells: MarkCells | None = None

    def __post_init__(self) -> None:
        if {len(model.tempering) for model in self.models} != {len(self.unit_names)}:
            raise ValueError("the models differ in their units")

    @property
    def space(self) -> StateSpace:
        return self.models[0].space

    @property
    def weights(self) -> Float[np.ndarray, " models"]:
        weights = np.r_[_FIRST_WEIGHT, np.ones(len(self.models) - 1)]
        return weights / weights.sum()

    @cached_property
    def first_ssm(self) -> "PointProcessSSM":
        """In the behaviour's units, or in radians."""
        space = self.space.standard if self.space.is_ring else self.space
        return self.models[0].to_ssm(self.bin_width, space)

    @cached_property
    def monitor(self) -> GraphModel:
        """The model that says which units are due to fire, to find lost ones and misfits."""
        graphs = [model for model in self.models if isinstance(model, GraphModel)]
        return GraphModel.standing_in_for((graphs or self.models)[0], self.bin_width)

    @cached_property
    def places(self) -> Places:
        """Around the rate maps if there are any, as a Gaussian reaches where no animal goes."""
        if self.space.dim > MAX_MAPPED_DIM:
            raise NoWholePosteriorError(
                f"a whole posterior takes at most {MAX_MAPPED_DIM} columns of behaviour, and there "
                f"are {self.space.dim}; leave out keep_posterior"
            )
        mapped = [model for model in self.models if model.has_rate_maps] or self.models
        positions = np.vstack([model.positions for model in mapped])
        return Places.around(positions, self.space, self.track)

    def mark_reader(self, follows_drift: bool = False) -> MarkReader | None:
        """A fresh one, if its spikes are unsorted."""
        return None if self.cells is None else MarkReader(self.cells, follows_drift)

    def decoded(self, time: NDArray, means: NDArray, covariances: NDArray) -> Decoded:
        """A result with these causal estimates."""
        return Decoded(
            time=time,
            filtered_means=means,
            filtered_covariances=covariances,
            training_mean=self.space.mean,
            period=float(self.space.period[0]),
            unit_names=self.unit_names,
            position_names=self.space.names,
            position_units=self.space.units,
            track=self.track,
        )


def readout(
    weights: NDArray, correction: Correction, space: StateSpace, state_dim: int
) -> kernel.Readout:
    """What ``kernel.combine`` needs, to give estimates in the units of ``space``."""
    numbers = np.array(correction.prior, float), float(correction.discount), float(correction.floor)
    return kernel.Readout(weights, *numbers, space.axes(state_dim))
