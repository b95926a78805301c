"""Smoothing by two filters, one of which runs backward in time.

On real recordings a filter can be wrong for seconds. A backward pass over its own moments carries
that error into the earlier bins, where an independent filter does not. The motion that goes with
rate maps looks the same in reverse, so the second filter needs only its velocities negated.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array
from scipy import sparse

from snpf_dynamax.core.backend import Gaussian
from snpf_dynamax.core.linalg import solve_covariance, symmetrize
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.core.system import Geometry
from snpf_dynamax.core.types import Covariance, Key, State
from snpf_dynamax.ssm import PointProcessSSM


def smooth_both_ways(
    model: PointProcessSSM,
    counts: sparse.csr_array,
    dim: int,
    key: Key,
    progress: bool,
) -> Posterior:
    """The posterior of a rate-map model whose state is ``dim`` positions, then any velocities."""
    params = model.initialize()[0]
    rates = params.emissions.rates
    mirrored = params.emissions._replace(rates=jnp.flip(rates, tuple(range(1 + dim, rates.ndim))))
    forward = model.filter(params, counts, key=key, progress=progress)
    backward = model.filter(
        params._replace(emissions=mirrored), counts[::-1], key=key, progress=progress
    )
    signs = jnp.where(jnp.arange(model.state_dim) < dim, 1, -1)
    return _combine(model.bind(params), forward, backward, signs)


@jax.jit
def _combine(system: Geometry, forward: Posterior, backward: Posterior, signs: Array) -> Posterior:
    def product(
        mean: State, spread: Covariance, other: State, other_spread: Covariance
    ) -> Gaussian:
        gain = solve_covariance(spread + other_spread, spread).T
        kept = jnp.eye(len(mean), dtype=mean.dtype) - gain
        covariance = kept @ spread @ kept.T + gain @ other_spread @ gain.T
        return Gaussian(mean + gain @ system.wrap(other - mean), covariance)

    # Each bin meets the backward filter of the next one, so that no spike counts twice.
    means, covariances = jax.vmap(product)(
        forward.filtered_means[:-1],
        forward.filtered_covariances[:-1],
        backward.filtered_means[-2::-1] * signs,
        backward.filtered_covariances[-2::-1] * jnp.outer(signs, signs),
    )
    means = jnp.concatenate([means, forward.filtered_means[-1:]])
    covariances = jnp.concatenate([covariances, forward.filtered_covariances[-1:]])
    return forward._replace(
        smoothed_means=system.confine(means.T).T, smoothed_covariances=symmetrize(covariances)
    )
