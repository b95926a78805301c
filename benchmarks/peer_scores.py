"""The peers' measured errors. They stand once, in the table of ``docs/scores.md``."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_PAGE = Path(__file__).parents[1] / "docs" / "scores.md"
_PEER_COLUMNS = slice(4, 8)


def best_peer(recording: str) -> NDArray:
    """The least causal RMSE of any peer, and the least smoothed one. Angles are in degrees."""
    table = _PAGE.read_text().split("\n## ")[1]
    (row,) = re.findall(rf"^\| `{recording}`.* / .*", table, re.MULTILINE)
    cells = [cell for cell in row.split("|")[_PEER_COLUMNS] if cell.strip()]
    return np.array([cell.split("/") for cell in cells], float).min(axis=0)
