"""What the driver and learning see of a model, beyond what a backend sees. It is not public."""

from typing import Any, NamedTuple, Protocol, Self

from jaxtyping import Array, Int

from snpf_dynamax._types import Inputs, Params, PerNeuron, Scalar, State
from snpf_dynamax.inference.protocol import Observation, System


class Bin(NamedTuple):
    """One bin as recorded. A missing unit has no counts and no seconds."""

    counts: PerNeuron
    seconds: PerNeuron
    log_constant: Scalar
    inputs: Inputs
    index: Int[Array, ""]  # type: ignore[assignment]


class FullSystem(System, Protocol):
    """A model with its params, its spike history and its densities."""

    params: Params
    tempering: PerNeuron

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""

    def with_params(self, params: Params) -> Self:
        """The same model at other params, with no fast path."""

    def accelerated(self) -> Self:
        """The same model with its fast paths, which cannot be differentiated."""

    def initial_history(self) -> Any:
        """The summary of past spikes before bin 0."""

    def observe(self, history: Any, bin: Bin) -> tuple[Observation, Any]:
        """A bin as backends see it, and the history after it."""

    def history_gain(self, history: Any) -> PerNeuron:
        """The factor by which past spikes scale each rate."""

    def initial_distribution(self) -> Any:
        """The TFP distribution of the state in bin 0."""

    def step_log_prob(self, state: State, following: State, inputs: Inputs) -> Scalar:
        """The log density of a step's noisy part."""
