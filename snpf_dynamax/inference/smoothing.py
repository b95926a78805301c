"""The backward pass over a filtered trial."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float, PyTree

from snpf_dynamax.core.backend import Backend, Cloud, Estimate, Gaussian, Link
from snpf_dynamax.core.linalg import solve_covariance, symmetrize
from snpf_dynamax.core.pytrees import row_of
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Covariance, Index, Key
from snpf_dynamax.inference.outputs import (
    Keep,
    Outputs,
    RateContext,
    SmoothedMoments,
    SmoothedRates,
)

_OWN_STREAM = 3  # of random numbers; the filter takes 0 and 1, and a forecast 2


def smooth(
    system: System, backend: Backend, keep: Keep, outputs: Outputs, length: Index | int, key: Key
) -> Outputs:
    """With the posterior given all of the first ``length`` bins. Later ones are padding."""
    needed = Outputs(outputs.log_evidences, {}, outputs.filtered, link=outputs.link)
    smoothed = _backward_pass(
        system, backend, keep, needed._replace(context=outputs.context), length
    )
    paths = None
    if keep.paths:
        if type(backend)._sample_back is Backend._sample_back and not isinstance(needed.link, Link):
            needed = _as_gaussian_chain(needed, smoothed.moments)
        paths = _sample_paths(system, backend, needed, length, key, keep.paths)
    return outputs._replace(
        paths=paths,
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
        if system.num_modes:
            modes = backend._smoothed_modes(system, carried, Gaussian(mean, covariance))
        if outputs.context is not None:
            cloud = backend._smoothed_cloud(system, carried, Gaussian(mean, covariance))
            rates = smoothed_rates(system, cloud, row_of(outputs.context, index))
        moments = SmoothedMoments(mean, covariance, cross)
        return carried, _Smoothed(moments, carried if keep.mass else None, rates, modes)

    following, _ = backend.smooth(system, None, None, row_of(estimates, total - 1))
    _, smoothed = lax.scan(step_back, following, jnp.arange(total), reverse=True)
    means, covariances, cross = smoothed.moments
    moments = SmoothedMoments(system.confine(means.T).T, symmetrize(covariances), cross[:-1])
    return smoothed._replace(moments=moments)


@jax.jit
def _as_gaussian_chain(outputs: Outputs, moments: SmoothedMoments) -> Outputs:
    """For a backend with a smoother of its own: links that give the same smoothed moments."""
    means, covariances, crosses = moments

    def link(earlier: Gaussian, cross: Covariance, later: Gaussian) -> Link:
        gain = solve_covariance(later.covariance, cross.T).T
        return Link(gain, earlier.mean, later.mean, earlier.covariance - gain @ cross.T)

    smoothed = Gaussian(means, covariances)
    earlier = jax.tree.map(lambda rows: jnp.roll(rows, 1, axis=0), smoothed)
    links = jax.vmap(link)(earlier, jnp.concatenate([covariances[:1], crosses]), smoothed)
    return outputs._replace(filtered=smoothed, link=links)


@partial(jax.jit, static_argnames="count")
def _sample_paths(
    system: System, backend: Backend, outputs: Outputs, length: Index, key: Key, count: int
) -> Float[Array, "bins paths dim"]:
    """Forward filtering, backward sampling."""
    assert outputs.filtered is not None
    estimates = Estimate(*outputs.filtered, outputs.log_evidences, link=outputs.link)
    last_key, key = jr.split(jr.fold_in(key, _OWN_STREAM))
    last = backend._sample_back(system, None, None, row_of(estimates, length - 1), last_key, count)

    def step_back(later: PyTree, index: Index) -> tuple[PyTree, Array]:
        filtered, link = row_of(estimates, index), row_of(estimates.link, index + 1)
        inner = backend._sample_back(system, link, later, filtered, jr.fold_in(key, index), count)
        carried, states = jax.tree.map(partial(jnp.where, index >= length - 1), last, inner)
        return carried, states.T

    return lax.scan(step_back, last[0], jnp.arange(len(estimates.mean)), reverse=True)[1]
