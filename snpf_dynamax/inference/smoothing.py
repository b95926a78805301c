"""The backward pass over a filtered trial."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from snpf_dynamax.core.backend import Backend, Cloud, Estimate, Gaussian
from snpf_dynamax.core.linalg import symmetrize
from snpf_dynamax.core.modes import mode_probabilities
from snpf_dynamax.core.pytrees import row_of
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Index
from snpf_dynamax.inference.outputs import (
    Keep,
    Outputs,
    RateContext,
    SmoothedMoments,
    SmoothedRates,
)


def smooth(
    system: System, backend: Backend, keep: Keep, outputs: Outputs, length: Index | int
) -> Outputs:
    """With the posterior given all of the first ``length`` bins. Later ones are padding."""
    needed = Outputs(outputs.log_evidences, {}, outputs.filtered, link=outputs.link)
    smoothed = _backward_pass(
        system, backend, keep, needed._replace(context=outputs.context), length
    )
    return outputs._replace(
        link=None,
        context=None,
        smoothed=smoothed.moments,
        smoothed_mass=smoothed.mass,
        smoothed_rates=smoothed.rates,
        smoothed_modes=smoothed.modes,
    )


class _Smoothed(NamedTuple):
    moments: SmoothedMoments
    mass: Float[Array, "... nodes"] | None
    rates: SmoothedRates | None
    modes: Float[Array, "... modes"] | None


def smoothed_rates(system: System, cloud: Cloud, context: RateContext) -> SmoothedRates:
    """The mean and variance of each neuron's rate over a smoothed state."""
    assert cloud.weights is not None
    rates = jnp.exp(system.log_rates(cloud.points, context.inputs)) * context.gains[:, None]
    means = rates @ cloud.weights
    return SmoothedRates(means, (rates - means[:, None]) ** 2 @ cloud.weights)


@partial(jax.jit, static_argnames="keep")
def _backward_pass(
    system: System, backend: Backend, keep: Keep, outputs: Outputs, length: Index
) -> _Smoothed:
    assert outputs.filtered is not None
    estimates = Estimate(*outputs.filtered, outputs.log_evidences, link=outputs.link)
    total = len(estimates.mean)

    def step_back(following: PyTree, index: Index) -> tuple[PyTree, _Smoothed]:
        filtered, link = row_of(estimates, index), row_of(estimates.link, index + 1)
        if_inner = backend.smooth(system, link, following, filtered)
        if_last = backend.smooth(system, None, None, filtered)
        is_last = index >= length - 1
        carried, (mean, covariance, cross) = jax.tree.map(
            partial(jnp.where, is_last), if_last, if_inner
        )
        if not keep.cross_covariances:
            cross = jnp.zeros_like(cross)
        rates = modes = None
        if outputs.context is not None or system.num_modes:
            cloud = backend._smoothed_cloud(system, carried, Gaussian(mean, covariance))
            modes = mode_probabilities(system.num_modes, *cloud)
        if outputs.context is not None:
            rates = smoothed_rates(system, cloud, row_of(outputs.context, index))
        moments = SmoothedMoments(mean, covariance, cross)
        return carried, _Smoothed(moments, carried if keep.mass else None, rates, modes)

    following, _ = backend.smooth(system, None, None, row_of(estimates, total - 1))
    _, smoothed = lax.scan(step_back, following, jnp.arange(total), reverse=True)
    means, covariances, cross = smoothed.moments
    moments = SmoothedMoments(system.confine(means.T).T, symmetrize(covariances), cross[:-1])
    return smoothed._replace(moments=moments)
