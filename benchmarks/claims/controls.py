"""One row of the table of claims, and what the sections share."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import snpf_dynamax as sd

MOST_FALSE = 0.07  # of the inputs for which a claim is false, at p ≤ 0.05
LEAST_RIGHT = 0.8  # of the bins or events that are called 90% sure


class Control(NamedTuple):
    """A claim of the package, measured on inputs for which the truth is known.

    Attributes:
        claim: The verdict, p-value, probability or interval, by its public name.
        inputs: What it was measured on.
        measured: The result, as it should stand in the table.
        holds: Whether the result is within its limit.
    """

    claim: str
    inputs: str
    measured: str
    holds: bool


@cache
def load(folder: Path, name: str) -> sd.Recording:
    return sd.load_recording(folder / f"{name}.npz")
