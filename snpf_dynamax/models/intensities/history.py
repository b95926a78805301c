"""Rates that depend on past spikes."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from snpf_dynamax.core.system import Expansion
from snpf_dynamax.core.types import (
    Covariance,
    History,
    Inputs,
    LogRates,
    Params,
    Particles,
    PerNeuron,
    Scalar,
    State,
)
from snpf_dynamax.models.arguments import check_positive, check_shape
from snpf_dynamax.models.component import Parameter
from snpf_dynamax.models.intensities.base import Intensity
from snpf_dynamax.models.intensities.wrapper import Wrapper
from snpf_dynamax.models.naturals import Extent, Natural, Naturals

_MAX_LOG_GAIN = 7.0  # a thousandfold, more than any burst shows


class SpikeHistory(Wrapper):
    """``intensity``, scaled by each neuron's own past spikes and by the others'.

    ``log g[d] += Σ coupling[d, e, k] trace[e, k]``. A spike of neuron ``e`` adds 1 to its traces
    from the next bin on, and trace ``k`` decays with ``time_constants[k]``. Missing bins add
    nothing. The gain stops at e⁷, so that runaway excitation stays finite.

    Args:
        intensity: The rates with no past spikes. Its leaves stay in ``params.emissions``.
        coupling: ``(neurons, neurons)`` or ``(neurons, neurons, traces)``; row ``d`` is the target.
        time_constants: Seconds: a number or ``(traces,)``. It starts frozen.

    Example:
        >>> import snpf_dynamax as sd
        >>> refractory = sd.SpikeHistory(sd.LogLinear([[1.0]]), [[-5.0]], time_constants=0.004)
        >>> refractory.initialize()[0]._fields
        ('weights', 'biases', 'coupling', 'time_constants')

    References:
        Truccolo, Eden, Fellows, Donoghue and Brown (2005), A point process framework for relating
        neural spiking activity to spiking history, neural ensemble, and extrinsic covariate
        effects.
    """

    def __init__(
        self, intensity: Intensity, coupling: ArrayLike, time_constants: ArrayLike = 0.01
    ) -> None:
        neurons, traces = intensity.num_neurons, int(np.size(time_constants))
        if "coupling" in intensity.initialize()[0]._fields:
            raise ValueError("intensity already has a coupling; give one several time_constants")
        if intensity._adapts:
            raise ValueError("SpikeHistory cannot wrap DriftingGains; use one or the other")
        shapes: list[tuple[int, ...]] = [(neurons, neurons, traces)]
        if traces == 1:
            shapes.append((neurons, neurons))
        check_shape("coupling", coupling, *shapes)
        check_positive("time_constants", time_constants)
        super().__init__(
            intensity,
            coupling=coupling,
            time_constants=Parameter(time_constants, positive=True, trainable=False),
        )

    def log_rate(self, params: Params, state: State, inputs: Inputs) -> PerNeuron:
        return self.inner.log_rate(params, state, inputs)

    def log_rates(self, params: Params, states: Particles, inputs: Inputs) -> LogRates:
        return self.inner.log_rates(params, states, inputs)

    def expand(
        self,
        params: Params,
        mean: State,
        covariance: Covariance,
        counts: PerNeuron,
        exposure: PerNeuron,
        inputs: Inputs,
    ) -> Expansion | None:
        return self.inner.expand(params, mean, covariance, counts, exposure, inputs)

    def bearing(self, params: Params) -> Bool[Array, "dim neurons"] | None:
        return self.inner.bearing(params)

    def initial_history(self, params: Params) -> History:
        return jnp.zeros((self.num_neurons, params.time_constants.size), params.coupling.dtype)

    def update_history(
        self, params: Params, history: History, counts: PerNeuron, dt: Scalar
    ) -> History:
        return jnp.asarray(history) * jnp.exp(-dt / params.time_constants) + counts[:, None]

    def log_history_gain(self, params: Params, history: History) -> PerNeuron:
        drive = params.coupling.reshape(self.num_neurons, -1) @ jnp.ravel(jnp.asarray(history))
        return jnp.minimum(drive, _MAX_LOG_GAIN)

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        return self.inner._naturals(params, extent) | {"coupling": Natural.free(1.0)}
