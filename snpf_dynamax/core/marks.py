"""One bin's unsorted spikes: as they were recorded, and as a backend sees them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from snpf_dynamax.core.types import LogRates, PerNeuron, PerParticle, Scalar


class MarkShape(NamedTuple):
    electrodes: int
    features: int


class Slots(NamedTuple):
    """A fixed number of places for a bin's spikes."""

    electrodes: Int[Array, " slots"]
    is_spike: Bool[Array, " slots"]
    marks: Float[Array, "slots features"]

    @classmethod
    def from_counts(
        cls,
        counts: Float[Array, " electrodes"],
        seen: Bool[Array, " electrodes"],
        marks: Float[Array, "slots features"],
    ) -> Self:
        ends, numbers = jnp.nan_to_num(counts).cumsum(), jnp.arange(len(marks))
        electrodes = (ends[:-1] <= numbers[:, None]).sum(axis=1)
        is_spike = (numbers < ends[-1]) & seen[electrodes]
        return cls(electrodes, is_spike, jnp.where(is_spike[:, None], marks, jnp.nan))


class Marks(NamedTuple):
    """Each spike came from one of its electrode's neurons, and its mark says how likely each is.

    The rate of spikes with mark ``m`` is ``Σ_d g_d(x) f_d(m)``, where ``f_d`` is neuron ``d``'s
    density of marks. Its logarithm takes the place of a sorted spike's ``log g_d(x)``.
    """

    neurons: Int[Array, "slots suspects"]
    log_densities: Float[Array, "slots suspects"]
    """Less each row's largest."""
    powers: Float[Array, " slots"]
    """Each spike's tempering; 0 for an empty slot."""
    log_constant: Scalar
    """What was taken from the densities."""

    def log_likelihood(self, log_rates: LogRates) -> PerParticle:
        """The spikes' reward at each state. The cost of waiting is as for sorted spikes."""

        def of_spikes() -> PerParticle:
            by_suspect = self.log_densities[..., None] + log_rates[self.neurons]
            return self.powers @ jax.nn.logsumexp(by_suspect, axis=1)

        return lax.cond(self.powers.any(), of_spikes, lambda: jnp.zeros_like(log_rates[0]))

    def shared_out(self, log_rates: PerNeuron) -> PerNeuron:
        """Each neuron's expected share of the tempered spikes, if these are the rates."""
        shares = jax.nn.softmax(self.log_densities + log_rates[self.neurons], axis=1)
        return jnp.zeros_like(log_rates).at[self.neurons].add(self.powers[:, None] * shares)
