"""Noticing that a start which the user did not choose lies far from the fields.

The default start of free dynamics is about one unit wide, at the origin. With fields in
centimetres or pixels, a filter then stays there, and is sure of it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from snpf_dynamax.core.printing import brief
from snpf_dynamax.core.warnings import ApproximationWarning, warn
from snpf_dynamax.models.bound import BoundModel

_MAX_DIM = 3  # in more, probes cannot find a field, and states are seldom places
_SHELLS = 4.0 ** np.arange(9)  # deviations of the start; the last is beyond any arena in pixels
_PROBES_PER_SHELL = 256  # enough to land in a field a tenth as wide as its distance
_PEAK_HEIGHT = 0.5  # in log rate above the outermost shell; a plateau or a lattice has none
_TOO_FAR = 10.0  # deviations; the paper's outermost fields lie at 6


@jax.jit
def _field_distances(
    system: BoundModel, probes: Float[Array, "dim probes"]
) -> tuple[Float[Array, " neurons"], Bool[Array, " neurons"], Float[Array, "2 dim"]]:
    """How far each neuron's highest rate is from the start, if that is a peak, and the start."""
    mean, covariance = system.initial_moments()
    deviations = jnp.sqrt(jnp.diag(covariance))
    deviations = jnp.where(deviations > 0, deviations, 1)
    offsets = jnp.pad(probes, ((0, system.state_dim - system.rate_dim), (0, 0)))
    states = mean[:, None] + deviations[:, None] * offsets
    log_rates = system.log_rates(states, system.blank_inputs())
    has_field = log_rates.max(axis=1) > log_rates[:, -_PROBES_PER_SHELL:].max(axis=1) + _PEAK_HEIGHT
    distances = jnp.abs(probes).max(axis=0)[log_rates.argmax(axis=1)]
    return distances, has_field, jnp.stack([mean, deviations])


def warn_if_far_from_the_fields(system: BoundModel) -> None:
    """Warn if most neurons have a field that the start does not reach."""
    if system.arena is not None or system.rate_dim > _MAX_DIM:
        return
    noise = np.random.default_rng(0).normal(size=(system.rate_dim, len(_SHELLS), _PROBES_PER_SHELL))
    probes = (noise * _SHELLS[:, None]).reshape(system.rate_dim, -1).astype(system.dtype)
    distances, has_field, start = jax.device_get(_field_distances(system, probes))
    far = has_field & (distances > _TOO_FAR)
    if far.sum() > has_field.sum() / 2:
        mean, deviations = start[:, : system.rate_dim]
        warn(
            f"the default start, {brief(mean)} ± {brief(deviations)}, lies far from the fields of "
            f"{far.sum()} of the {system.num_neurons} neurons, so a filter may never find the "
            "state; give initial=GaussianInitial(mean, variance) in the fields' units, or walls "
            "with Reflected(dynamics, arena)",
            ApproximationWarning,
        )
