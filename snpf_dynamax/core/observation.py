"""One bin of spikes: as it was recorded, and as a backend sees it."""

from typing import NamedTuple

from snpf_dynamax.core.marks import Slots
from snpf_dynamax.core.types import Index, Inputs, PerNeuron, Scalar


class Bin(NamedTuple):
    """One bin as recorded. A missing neuron has no counts and no seconds."""

    counts: PerNeuron
    seconds: PerNeuron
    log_constant: Scalar
    inputs: Inputs
    index: Index  # type: ignore[assignment]
    unsorted: Slots | None = None
    """Spikes that are in no neuron's count."""


class Observation(NamedTuple):
    """One bin as a backend sees it, with missing data, tempering and spike history folded in.

    Its log probability is ``counts @ log_rates - seconds @ rates + log_constant``. The driver
    adds the constant.

    Attributes:
        counts: Each neuron's spikes, times its tempering.
        exposure: Another name for ``seconds``. It is a time, where the ``exposure=`` of
            ``filter`` is a share of the bin.
        log_constant: The part of the log probability that no state changes.
        inputs: The bin's inputs, if the model takes any.
        index: The bin's number. The state does not move into bin 0.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> seen = sd.Observation(np.array([2.0]), np.array([0.1]), 0.0, inputs=None, index=0)
        >>> rates = np.array([10.0])
        >>> print(round(seen.counts @ np.log(rates) - seen.seconds @ rates, 2))
        3.61
    """

    counts: PerNeuron
    exposure: PerNeuron
    log_constant: Scalar
    inputs: Inputs
    index: Index  # type: ignore[assignment]

    @property
    def seconds(self) -> PerNeuron:
        """How long each neuron was observed, times its tempering and its history's gain."""
        return self.exposure

    def _raised_to(self, powers: PerNeuron | Scalar) -> "Observation":
        """With a power of each neuron's likelihood."""
        return self._replace(counts=powers * self.counts, exposure=powers * self.exposure)
