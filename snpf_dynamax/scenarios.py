"""The paper's simulated experiments, as models whose ``initialize`` gives its values."""

from snpf_dynamax.evaluation.paper_models import (
    double_well_1d,
    foraging_box,
    independent_wells,
    place_cells_1d,
)

__all__ = ["double_well_1d", "foraging_box", "independent_wells", "place_cells_1d"]
