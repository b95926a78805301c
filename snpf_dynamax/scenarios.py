"""The paper's experiments, as models whose ``initialize`` gives its values, and recordings."""

from snpf_dynamax.evaluation.paper_models import (
    double_well_1d,
    foraging_box,
    independent_wells,
    place_cells_1d,
)
from snpf_dynamax.evaluation.simulated_recordings import track_recording, track_rest

__all__ = [
    "double_well_1d",
    "foraging_box",
    "independent_wells",
    "place_cells_1d",
    "track_recording",
    "track_rest",
]
