"""What ``discover`` found."""

from typing import NamedTuple

import numpy as np

from snpf_dynamax.core.printing import describe
from snpf_dynamax.decoder.state_space import StateSpace


def latent_space(dim: int, period: float = 0.0) -> StateSpace:
    zeros, names = np.zeros(dim), np.array([f"latent_{x + 1}" for x in range(dim)], str)
    units = np.full(dim, "rad" if period else "")
    return StateSpace(zeros, zeros + 1, zeros + period, zeros, zeros, names, units, num_latent=dim)


class Discovery(NamedTuple):
    """How well the structure explains held-out spikes, when each unit is predicted from the others.

    Attributes:
        shape: As it was asked for.
        is_found: Whether it is there. If not, ``discover`` also warned.
        bits_per_spike: Over no structure: a constant rate for each unit in each held-out block.
        standard_error: Of that.
        useful_units: Those that the estimate rests on.
        tried: The bits a spike of each model that was tried, by its description.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.Discovery("ring", True, 0.8, 0.03, ["3", "5"], {"ring": 0.8, "line": 0.7}).is_found
        True
    """

    shape: str | None
    is_found: bool
    bits_per_spike: float
    standard_error: float
    useful_units: list[str]
    tried: dict[str, float]

    def __repr__(self) -> str:
        shown = self._asdict() | {"useful_units": len(self.useful_units), "tried": None}
        return describe("Discovery", shown)
