"""The paper's simulated experiments, as models whose ``initialize`` gives its values."""

import numpy as np

from snpf_dynamax.models.arenas import Box
from snpf_dynamax.models.initial import GaussianInitial
from snpf_dynamax.models.intensities import LogLinear
from snpf_dynamax.models.processes import DoubleWell, IntegratedBrownianMotion, OrnsteinUhlenbeck
from snpf_dynamax.models.ssm import PointProcessSSM
from snpf_dynamax.models.tuning import GaussianTuning
from snpf_dynamax.models.wrappers import Reflected

__all__ = ["double_well_1d", "foraging_box", "independent_wells", "place_cells_1d"]

_DT = 1e-3


def _ten_fields(width: float, peak_rate: float) -> GaussianTuning:
    return GaussianTuning(np.linspace(-3, 3, 10)[:, None], width, peak_rate)


def place_cells_1d(width: float = 0.2, peak_rate: float = 20.0) -> PointProcessSSM:
    """``dx = -x dt + √2 dw`` from N(0, 1), seen by ten fields from -3 to 3."""
    return PointProcessSSM(OrnsteinUhlenbeck(1.0, 2**0.5), _ten_fields(width, peak_rate), _DT)


def double_well_1d(width: float = 0.2, peak_rate: float = 20.0) -> PointProcessSSM:
    """``dx = 3x(1 - x²) dt + √2 dw`` from N(0, 0.5²), seen by ten fields from -3 to 3."""
    start = GaussianInitial(0.0, 0.25)
    return PointProcessSSM(DoubleWell(), _ten_fields(width, peak_rate), _DT, start)


def foraging_box(
    width: float = 0.2, peak_rate: float = 80.0, grid_size: int = 5, pull: float = 2.0
) -> PointProcessSSM:
    """Smooth motion ``[px, py, vx, vy]`` in the box [-1, 1]², seen by ``grid_size``² fields."""
    axis = np.linspace(-1, 1, grid_size)
    centers = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    motion = Reflected(IntegratedBrownianMotion(0.5, 2**0.5, pull), Box([-1, -1], [1, 1]))
    return PointProcessSSM(motion, GaussianTuning(centers, width, peak_rate), _DT)


def independent_wells(dim: int) -> PointProcessSSM:
    """``dim`` independent double wells, each seen by one neuron of rate ``10 exp(2x)``."""
    if dim < 1:
        raise ValueError(f"dim is {dim}; ask for at least one well")
    rates = LogLinear(2 * np.eye(dim), np.full(dim, np.log(10)))
    return PointProcessSSM(DoubleWell(), rates, _DT, GaussianInitial(np.zeros(dim), 0.25))
