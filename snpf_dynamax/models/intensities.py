"""Intensities: each neuron's firing rate as a function of the state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from snpf_dynamax._types import Covariance, Inputs, Params, Particles, PerNeuron, PerParticle, State
from snpf_dynamax.inference.protocol import Expansion
from snpf_dynamax.models.component import Component, check_shape
from snpf_dynamax.models.tables import Table

LogRates = Float[Array, "neurons particles"]
History = Float[Array, "..."] | None


class Intensity(Component, ABC):
    """The base class of intensities. Define ``log_rate`` for one state.

    The other methods are offers: backends use a closed form or a fast path if they find one.

    Args:
        num_neurons: The number of neurons.
        dim: How many leading coordinates of the state the rates depend on; all if ``None``.
        **parameters: The leaves of ``params.emissions``: values, or :class:`Parameter` objects.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        offers = {"neuron_log_rates", "summed_rate_table", "expand", "bearing"}
        cls._drop_shortcuts(Intensity, {"log_rate", "log_rates"}, offers)

    def __init__(self, num_neurons: int, dim: int | None = None, **parameters: Any) -> None:
        super().__init__(**parameters)
        if num_neurons < 1:
            raise ValueError(f"num_neurons is {num_neurons}; an intensity needs a neuron")
        self.num_neurons, self.dim = num_neurons, dim

    @abstractmethod
    def log_rate(self, params: Params, state: State, inputs: Inputs) -> PerNeuron:
        """The logarithm of each neuron's rate in spikes per second."""

    def log_rates(self, params: Params, states: Particles, inputs: Inputs) -> LogRates:
        """``log_rate`` for every particle."""
        return jax.vmap(lambda state: self.log_rate(params, state, inputs), 1, 1)(states)

    def neuron_log_rates(
        self, params: Params, neuron: Int[Array, ""], states: Particles, inputs: Inputs
    ) -> PerParticle:
        """One row of ``log_rates``. Worth overriding beside ``summed_rate_table``."""
        return self.log_rates(params, states, inputs)[neuron]

    def summed_rate_table(self, params: Params, weights: PerNeuron) -> Table | None:
        """A table of ``weights @ rates``, with which only the neurons that fired cost time."""
        return None

    def expand(
        self,
        params: Params,
        mean: State,
        covariance: Covariance,
        counts: PerNeuron,
        exposure: PerNeuron,
        inputs: Inputs,
    ) -> Expansion | None:
        """The mean of ``counts @ log_rate - exposure @ rate`` under a Gaussian, in closed form."""
        return None

    def bearing(self, params: Params) -> Bool[Array, "dim neurons"] | None:
        """Which neurons bear on which coordinates, for localisation; ``None`` if all do."""
        return None

    def initial_history(self, params: Params) -> History:
        """The summary of past spikes before bin 0."""
        return None

    def update_history(
        self, params: Params, history: History, counts: PerNeuron, dt: Array
    ) -> History:
        """The summary after one more bin."""
        return None

    def log_history_gain(self, params: Params, history: History) -> PerNeuron | None:
        """What past spikes add to each log rate."""
        return None


class VectorizedIntensity(Intensity, ABC):
    """An intensity written for whole ensembles, of which one state is a special case."""

    dim: int

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "log_rate" in vars(cls) and "log_rates" not in vars(cls):
            raise TypeError(
                f"{cls.__name__} overrides log_rate, which filters would not use; override "
                "log_rates, which takes (dim, particles) states and gives (neurons, particles)"
            )

    @abstractmethod
    def log_rates(self, params: Params, states: Particles, inputs: Inputs) -> LogRates: ...

    def log_rate(self, params: Params, state: State, inputs: Inputs) -> PerNeuron:
        return self.log_rates(params, state[:, None], inputs)[:, 0]


class LogLinear(VectorizedIntensity):
    """``log g = weights x + biases + input_weights u``.

    Args:
        weights: ``(neurons, dim)``. Its zeros tell localisation what a neuron does not bear on.
        biases: The log rates at the origin: a number or ``(neurons,)``.
        input_weights: ``(neurons, input_dim)``, if any.
    """

    def __init__(
        self, weights: ArrayLike, biases: ArrayLike = 0.0, input_weights: ArrayLike | None = None
    ) -> None:
        neurons, dim = neurons_and_dim("weights", weights)
        check_shape("biases", biases, (), (neurons,))
        super().__init__(neurons, dim, weights=weights, biases=biases, input_weights=input_weights)
        if input_weights is not None:
            self.input_dim = np.shape(input_weights)[-1]
            check_shape("input_weights", input_weights, (neurons, self.input_dim))

    def log_rates(self, params: Params, states: Particles, inputs: Inputs) -> LogRates:
        offsets = params.biases
        if self.input_dim is not None:
            offsets = offsets + params.input_weights @ inputs
        return params.weights @ states[: self.dim] + offsets[..., None]

    def expand(
        self,
        params: Params,
        mean: State,
        covariance: Covariance,
        counts: PerNeuron,
        exposure: PerNeuron,
        inputs: Inputs,
    ) -> Expansion:
        weights, log_rate = params.weights, self.log_rate(params, mean, inputs)
        variances = ((weights @ covariance) * weights).sum(axis=1)
        expected = exposure * jnp.exp(jnp.minimum(log_rate + variances / 2, MAX_LOG_RATE))
        curvature = (weights.T * expected) @ weights
        value = counts @ log_rate - expected.sum()
        return Expansion(value, (counts - expected) @ weights, curvature, curvature)

    def bearing(self, params: Params) -> Bool[Array, "dim neurons"]:
        return params.weights.T != 0


class CustomIntensity(Intensity):
    """Your own rates, as a function of one state.

    Args:
        log_rate: ``log_rate(params, state, inputs) -> (neurons,)``, in log spikes per second.
        num_neurons: The number of neurons.
        dim: How many leading coordinates of the state the function is given; all if ``None``.
        input_dim: The length of one bin's inputs, if the function uses them. Time can be one.
        **parameters: The leaves of ``params``: values, or :class:`Parameter` objects.

    Example:
        >>> grid_cell = CustomIntensity(lambda p, x, u: 2 + jnp.cos(p.k * x), 1, dim=1, k=6.0)
        >>> grid_cell.log_rate(grid_cell.initialize()[0], jnp.zeros(1), None).tolist()
        [3.0]
    """

    def __init__(
        self,
        log_rate: Callable[[Params, State, Inputs], PerNeuron],
        num_neurons: int,
        dim: int | None = None,
        input_dim: int | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__(num_neurons, dim, **parameters)
        self._log_rate, self.input_dim = log_rate, input_dim

    def log_rate(self, params: Params, state: State, inputs: Inputs) -> PerNeuron:
        return self._log_rate(params, state[: self.dim], inputs)


MAX_LOG_RATE = 40.0
"""Far above any real rate, and low enough that sums and squares of rates stay finite."""


def neurons_and_dim(name: str, matrix: ArrayLike) -> tuple[int, int]:
    """The shape of an argument that has one row for each neuron."""
    shape = np.shape(matrix)
    if len(shape) != 2:
        raise ValueError(
            f"{name} has shape {shape}; give it shape (neurons, dim), "
            f"such as {name}[:, None] for one dimension"
        )
    return shape[0], shape[1]


def log_of_rate(rate: Array) -> Array:
    """A logarithm that stays finite, with a finite gradient, at a rate of zero."""
    return jnp.log(jnp.maximum(rate, 1e-30))
