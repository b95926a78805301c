"""Smoothing by two filters, one of which runs backward in time.

On real recordings a filter can be wrong for seconds. A backward pass over its own moments carries
that error into the earlier bins, where an independent filter does not. The motion that goes with
rate maps looks the same in reverse, so the second filter needs only its velocities negated. Each
filter includes the prior, so a third, short run with no spikes shows how much to take out.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import sparse

from snpf_dynamax.core.backend import Gaussian
from snpf_dynamax.core.linalg import safe_cholesky, symmetrize
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.core.system import Geometry
from snpf_dynamax.core.types import Key
from snpf_dynamax.ssm import PointProcessSSM

_SETTLING_BINS = 2048  # with no spikes, a filter has by then stopped changing


def smooth_both_ways(
    model: PointProcessSSM,
    counts: sparse.csr_array,
    dim: int,
    key: Key,
) -> Posterior:
    """The posterior of a rate-map model whose state is ``dim`` positions, then any velocities."""
    params = model.initialize()[0]
    rates = params.emissions.rates
    mirrored = params.emissions._replace(rates=jnp.flip(rates, tuple(range(1 + dim, rates.ndim))))
    forward = model.filter(params, counts, key=key, progress=False)
    reverse = params._replace(emissions=mirrored)
    backward = model.filter(reverse, counts[::-1], key=key, progress=False)
    nothing = np.full((min(counts.shape[0], _SETTLING_BINS), counts.shape[1]), np.nan)
    prior = model.filter(reverse, nothing, key=key, progress=False)
    signs = jnp.where(jnp.arange(model.state_dim) < dim, 1, -1)
    return _combine(model.bind(params), forward, backward, prior, signs)


def _fuse(system: Geometry, past: Gaussian, future: Gaussian, prior: Gaussian) -> Gaussian:
    """``past * future / prior``, in axes in which the prior is white and the future diagonal."""
    root = safe_cholesky(prior.covariance)
    whiten = jnp.linalg.inv(root)
    variances, axes = jnp.linalg.eigh(symmetrize(whiten @ future.covariance @ whiten.T))
    whiten = axes.T @ whiten
    # A future that is wider than the prior is noise, or two peaks, and tells nothing.
    gained = 1 / jnp.clip(variances, 1e-6, 1) - 1
    precision = (whiten.T * gained) @ whiten
    # An angle's prior has no middle to be drawn to.
    from_prior = future.mean - prior.mean
    from_prior = from_prior.at[0].set(0) if system.periodic else from_prior
    pull = precision @ system.wrap(future.mean - past.mean) + whiten.T @ whiten @ from_prior
    covariance = jnp.linalg.solve(jnp.eye(len(pull)) + past.covariance @ precision, past.covariance)
    return Gaussian(past.mean + covariance @ pull, covariance)


@jax.jit
def _combine(
    system: Geometry, forward: Posterior, backward: Posterior, prior: Posterior, signs: Array
) -> Posterior:
    def turned(posterior: Posterior, rows: Array) -> Gaussian:
        covariances = posterior.filtered_covariances[rows] * jnp.outer(signs, signs)
        return Gaussian(posterior.filtered_means[rows] * signs, covariances)

    # Each bin meets the backward filter of the next one, so that no spike counts twice.
    rows = jnp.arange(len(forward.filtered_means) - 1)[::-1]
    triples = (
        Gaussian(forward.filtered_means[:-1], forward.filtered_covariances[:-1]),
        turned(backward, rows),
        turned(prior, jnp.minimum(rows, len(prior.filtered_means) - 1)),
    )
    # In turn, as batched calls to LAPACK can wait for each other for ever.
    means, covariances = lax.map(lambda triple: _fuse(system, *triple), triples)
    means = jnp.concatenate([means, forward.filtered_means[-1:]])
    covariances = jnp.concatenate([covariances, forward.filtered_covariances[-1:]])
    return forward._replace(
        smoothed_means=system.confine(means.T).T, smoothed_covariances=symmetrize(covariances)
    )
