"""Rates that are the exponential of a linear function."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from snpf_dynamax.core import poisson
from snpf_dynamax.core.linalg import transposed
from snpf_dynamax.core.system import Expansion
from snpf_dynamax.core.types import (
    Covariance,
    Inputs,
    LogRates,
    Params,
    Particles,
    PerNeuron,
    State,
)
from snpf_dynamax.models.arguments import check_shape, neurons_and_dim
from snpf_dynamax.models.intensities.base import VectorizedIntensity
from snpf_dynamax.models.naturals import USUAL_RATE, Extent, Natural, Naturals


class LogLinear(VectorizedIntensity):
    """Rates that grow along one direction each: ``log g = weights x + biases + input_weights u``.

    Args:
        weights: ``(neurons, dim)``. Its zeros tell localisation what a neuron does not bear on.
        biases: The log rates at the origin: a number or ``(neurons,)``.
        input_weights: ``(neurons, input_dim)``, if any.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> sd.LogLinear([[1.0], [-1.0]], biases=np.log(10))
        LogLinear(weights=[[1], [-1]], biases=2.303)
    """

    _is_separable = True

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
        mean_rates = jnp.exp(jnp.minimum(log_rate + variances / 2, poisson.MAX_LOG_RATE))
        expected = exposure * mean_rates
        curvature = transposed(weights * expected[:, None]) @ weights
        value = poisson.summed(counts, exposure, log_rate, mean_rates)
        return Expansion(value, (counts - expected) @ weights, curvature, curvature)

    def bearing(self, params: Params) -> Bool[Array, "dim neurons"]:
        return params.weights.T != 0

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        read = extent.leading(self.dim)
        biases = Natural.bias(1.0, np.log(USUAL_RATE), read)
        return {"weights": Natural.free(1 / read.spread), "biases": biases}
