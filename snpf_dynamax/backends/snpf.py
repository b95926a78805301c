"""The paper's filters: ``x += W (y - g(x) dt)``, with a given gain or the ensemble's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snpf_dynamax.backends.particles.base import UnweightedBackend
from snpf_dynamax.backends.particles.statistics import (
    average,
    center,
    link_between,
    moments,
    normalize,
    outer_average,
)
from snpf_dynamax.core import poisson
from snpf_dynamax.core.backend import Cloud, Estimate
from snpf_dynamax.core.linalg import mix_rows, variance_floor
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.pytrees import is_concrete
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Noise, Particles, State

Gain = Float[Array, "dim neurons"]
_GAIN_SAMPLES = 4096  # for a default gain whose sampling error is a few percent
_RATE_FLOOR = 1e-15  # keeps a gain finite, and its square within float32
_FAINT_RATE = 1e-8  # below it a mean rate may have underflowed, so a spike needs the log rates


class _NeuralParticleFilter(UnweightedBackend, ABC):
    """The shared step. It departs from the paper in three ways, all to stay finite.

    1. The drift between spikes, ``W g dt``, saturates at the ensemble's spread, or one outlier with
       a huge rate would be thrown far to the other side.
    2. Several spikes of one neuron in a bin move the ensemble to the mean that their likelihood
       gives, not by a multiple of ``W``, which would overshoot.
    3. The spikes of one bin together move it no further than its outermost particle.
    """

    @abstractmethod
    def _gain(self, ensemble_gain: Gain) -> tuple[Gain, State]:
        """The gain, and how far it may move each coordinate however tight the ensemble is."""

    @abstractmethod
    def _burst(self, gain: Gain, counts: Array, exact_shifts: Gain) -> Gain:
        """Each neuron's shift, if it fired more than once."""

    def step(
        self, system: System, state: Particles, observation: Observation, noise: Noise
    ) -> tuple[Particles, Estimate]:
        predicted = system.move(state, noise, observation)
        _, deviations = center(system, predicted)
        rates = jnp.exp(system.log_rates(predicted, observation.inputs))
        counts, seconds = observation.counts, observation.seconds
        means = average(rates, None) + _RATE_FLOOR
        gain, allowance = self._gain(outer_average(rates, deviations, None).T / means)
        bursts, faint = counts > 1, (counts > 0) & (means < _FAINT_RATE)

        def from_log_rates() -> tuple[Gain, Array]:
            log_rates = system.log_rates(predicted, observation.inputs)
            whole = poisson.by_neuron(observation, log_rates)
            weights, log_totals = normalize(jnp.where(bursts[:, None], whole, log_rates))
            exact, log_means = deviations @ weights.T, log_totals - jnp.log(self.num_particles)
            single = self._gain(exact)[0] * counts
            return (
                jnp.where(bursts, self._burst(gain, counts, exact), single),
                jnp.where(bursts, log_means, poisson.terms(counts, seconds, log_means, means)),
            )

        def from_rates() -> tuple[Gain, Array]:
            return gain * counts, poisson.terms(counts, seconds, jnp.log(means), means)

        shifts, evidences = lax.cond(jnp.any(bursts | faint), from_log_rates, from_rates)

        def spike_shift() -> State:
            reach = jnp.maximum(jnp.abs(deviations).max(axis=1), allowance)
            return jnp.clip(shifts.sum(axis=1), -reach, reach)

        shift = lax.cond(counts.any(), spike_shift, lambda: jnp.zeros_like(allowance))

        drift = mix_rows(gain * jnp.where(bursts, 0, seconds), rates)
        variances = average(deviations**2, None) + variance_floor(system.dtype)
        spread = jnp.maximum(jnp.sqrt(variances), allowance)[:, None]
        updated = predicted + shift[:, None] - spread * jnp.tanh(drift / spread)
        updated = system.confine(updated, predicted)
        return updated, Estimate(
            *moments(system, updated),
            evidences.sum(),
            predicted=Cloud(predicted),
            particles=Cloud(updated),
            link=link_between(system, state, predicted),
        )


@dataclass(frozen=True, eq=False, repr=False)
class EKSPF(_NeuralParticleFilter):
    """The sNPF with the ensemble's gain: column ``d`` of ``W`` is ``cov(x, g_d) / <g_d>``.

    Its mean is good, and its error bars are too narrow.

    Args:
        num_particles: The number of particles.

    Example:
        A spike of the field at 1.67 brings the estimate there.

        >>> import numpy as np, snpf_dynamax as sd
        >>> model, counts = sd.scenarios.place_cells_1d(), np.eye(10)[[7]]
        >>> found = model.filter(model.initialize()[0], counts, backend=sd.EKSPF())
        >>> bool(abs(found.filtered_means[-1, 0] - 1.67) < 0.2)
        True

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains.
    """

    def _gain(self, ensemble_gain: Gain) -> tuple[Gain, State]:
        return ensemble_gain, jnp.zeros_like(ensemble_gain[:, 0])

    def _burst(self, gain: Gain, counts: Array, exact_shifts: Gain) -> Gain:
        return exact_shifts


@dataclass(frozen=True, eq=False, repr=False)
class SNPF(_NeuralParticleFilter):
    """The spike-based Neural Particle Filter: ``x += gain (y - g(x) dt)``, with no weights.

    A constant gain suits log-linear rates. For place fields the right gain depends on the
    estimate, so use :class:`EKSPF` or :class:`CalibratedNPF`.

    Args:
        num_particles: The number of particles.
        gain: ``(state_dim, neurons)``. By default, a quarter of the EKSPF's gain in bin 0.
        learn_gain: Whether ``fit_online`` and ``fit_sgd`` fit the gain. Their result's ``backend``
            then holds it.

    Example:
        A spike of the first neuron moves the estimate by its gain.

        >>> import snpf_dynamax as sd
        >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[1], [-1]]), 1e-4)
        >>> backend = sd.SNPF(gain=[[0.5, -0.5]])
        >>> found = model.filter(model.initialize()[0], [[0, 0], [1, 0]], backend=backend)
        >>> print(f"{found.filtered_means[1, 0] - found.filtered_means[0, 0]:.2f}")
        0.50

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains.
    """

    gain: ArrayLike | None = None
    learn_gain: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gain is not None and is_concrete(self.gain):
            gain = np.array(self.gain, float)
            if not np.isfinite(gain).all():
                raise ValueError("gain holds NaN or infinity; give finite values")
            object.__setattr__(self, "gain", gain)

    def configure(self, system: System) -> Self:
        shape = system.state_dim, system.num_neurons
        if self.gain is None:
            return self.replace(gain=_starting_gain(system))
        if np.shape(self.gain) != shape:
            raise ValueError(
                f"gain has shape {np.shape(self.gain)}; give it (state_dim, neurons) = {shape}"
            )
        return self

    def learnable(self) -> dict[str, Array]:
        return {"gain": jnp.asarray(self.gain)} if self.learn_gain else {}

    def _gain(self, ensemble_gain: Gain) -> tuple[Gain, State]:
        gain = jnp.asarray(self.gain)
        return gain, jnp.abs(gain).sum(axis=1)

    def _burst(self, gain: Gain, counts: Array, exact_shifts: Gain) -> Gain:
        limit = jnp.maximum(jnp.abs(exact_shifts), jnp.abs(gain))
        return jnp.clip(gain * counts, -limit, limit)


def _starting_gain(system: System) -> Gain:
    # A running filter's spread is well below the prior's, and the gain scales with it.
    states = system.sample_initial(jr.key(0), _GAIN_SAMPLES)
    shares, _ = normalize(system.log_rates(states, system.blank_inputs()))
    return center(system, states)[1] @ shares.T / 4
