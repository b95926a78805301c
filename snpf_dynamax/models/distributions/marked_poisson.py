"""The distribution of one bin's unsorted spikes."""

from math import prod

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snpf_dynamax.core.marked_spikes import MarkedSpikes
from snpf_dynamax.core.marks import Slots
from snpf_dynamax.core.tfp import tfd, tfp_util
from snpf_dynamax.core.types import Key, Params, PerNeuron, Scalar
from snpf_dynamax.models.distributions.base import ParameterProperties
from snpf_dynamax.models.intensities.marked import Marked


class MarkedPoisson(tfd.AutoCompositeTensorDistribution):
    """Poisson counts on each electrode, and a mark for each spike.

    An event is ``MarkedSpikes`` of ``(electrodes,)`` counts and ``(slots, features)`` marks.
    Leading axes of ``log_means``, each neuron's log expected count, are the batch shape.
    """

    def __init__(
        self, log_means: Float[Array, "... neurons"], intensity: Marked, params: Params
    ) -> None:
        self.log_means, self.intensity, self.params = log_means, intensity, params
        dtype = getattr(log_means, "dtype", None)
        super().__init__(
            dtype=MarkedSpikes(dtype, dtype),  # type: ignore[arg-type]
            reparameterization_type=tfd.NOT_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=True,
            parameters={"log_means": log_means, "intensity": intensity, "params": params},
            name=type(self).__name__,
        )

    @classmethod
    def _parameter_properties(
        cls, dtype: DTypeLike, num_classes: int | None = None
    ) -> ParameterProperties:
        return {"log_means": tfp_util.ParameterProperties(event_ndims=1)}

    def _event_shape(self) -> MarkedSpikes:
        electrodes, features = self.intensity._mark_shape
        return MarkedSpikes((electrodes,), (self.intensity.most_spikes, features))  # type: ignore[arg-type]

    def _event_shape_tensor(self) -> MarkedSpikes:
        return MarkedSpikes(*map(np.array, self._event_shape()))

    def _sample_n(self, n: int, seed: Key) -> MarkedSpikes:
        count_key, mark_key = jr.split(seed)
        shape = int(n), *self.log_means.shape
        counts = jr.poisson(count_key, jnp.exp(self.log_means), shape).reshape(-1, shape[-1])

        def draw(key: Key, counts: Array) -> MarkedSpikes:
            return self.intensity._draw(self.params, key, counts, self.intensity.most_spikes)

        drawn = jax.vmap(draw)(jr.split(mark_key, prod(shape[:-1])), counts)
        return jax.tree.map(
            lambda x: x.reshape(*shape[:-1], *x.shape[1:]).astype(self.log_means.dtype), drawn
        )

    def _log_prob(self, value: MarkedSpikes) -> Float[Array, "..."]:
        signature = "(electrodes),(slots,features),(neurons)->()"
        return jnp.vectorize(self._log_prob_of, signature=signature)(*value, self.log_means)

    def _log_prob_of(self, counts: Array, marks: Array, log_means: PerNeuron) -> Scalar:
        slots = Slots.from_counts(counts, jnp.ones(len(counts), bool), marks)
        weighed = self.intensity._weigh(self.params, slots, jnp.ones_like(log_means))
        reward = weighed.log_likelihood(log_means[:, None])[0] + weighed.log_constant
        total = reward - jnp.exp(log_means).sum() - jax.scipy.special.gammaln(counts + 1).sum()
        return jnp.where(counts.sum() > len(marks), jnp.nan, total)
