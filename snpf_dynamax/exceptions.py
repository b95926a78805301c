"""The classes of our warnings, for ``warnings.filterwarnings(..., category=)``."""

from snpf_dynamax.core.warnings import (
    ApproximationWarning,
    FitWarning,
    InputWarning,
    LostUnitWarning,
    MisfitWarning,
    RecordingWarning,
    SnpfWarning,
    TuningChangeWarning,
    UnitMismatchWarning,
)

__all__ = [
    "ApproximationWarning",
    "FitWarning",
    "InputWarning",
    "LostUnitWarning",
    "MisfitWarning",
    "RecordingWarning",
    "SnpfWarning",
    "TuningChangeWarning",
    "UnitMismatchWarning",
]
