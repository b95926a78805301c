"""Plain-text tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.1f}" if 1000 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return str(value)


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
