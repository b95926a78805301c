"""The coming states and counts, from simulated paths."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Float

from snpf_dynamax.backends.particles.statistics import moments
from snpf_dynamax.core.backend import Backend, Estimate, Gaussian
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.types import Key, State, States
from snpf_dynamax.inference.driver import Carry
from snpf_dynamax.inference.paths import simulate
from snpf_dynamax.models.bound import BoundModel


class Forecast(NamedTuple):
    """The states and counts of the coming bins, from simulated paths.

    Attributes:
        state_means: ``(bins, dim)``.
        state_covariances: ``(bins, dim, dim)``.
        count_means: ``(bins, neurons)``.
        count_variances: ``(bins, neurons)``.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> model = sd.scenarios.place_cells_1d()
        >>> ahead = model.forecast(model.initialize()[0], np.zeros((5, 10)), 20, backend=sd.ADF())
        >>> ahead.state_means.shape, ahead.count_means.shape
        ((20, 1), (20, 10))
    """

    state_means: Float[Array, "bins dim"]
    state_covariances: Float[Array, "bins dim dim"]
    count_means: Float[Array, "bins neurons"]
    count_variances: Float[Array, "bins neurons"]

    def __repr__(self) -> str:
        return describe("Forecast", self._asdict())


class _Totals(NamedTuple):
    """Sums over the paths so far, so that no path's counts are stored."""

    counts: Float[Array, "bins neurons"]
    squares: Float[Array, "bins neurons"]


@partial(jax.jit, static_argnames=("num_bins", "num_paths"))
def forecast(
    system: BoundModel,
    backend: Backend,
    carry: Carry,
    last: Gaussian,
    inputs: Float[Array, "bins input_dim"] | None,
    key: Key,
    num_bins: int,
    num_paths: int,
) -> Forecast:
    """Simulate on from the posterior that ``carry`` holds, whose moments are ``last``."""
    start_key, path_key = jr.split(key)
    estimate = Estimate(last.mean, last.covariance, jnp.zeros(()))
    starts = backend.sample(system, carry.state, estimate, start_key, num_paths)

    def add_path(totals: _Totals, path: tuple[Key, State]) -> tuple[_Totals, States]:
        states, counts = simulate(system, *path, num_bins, inputs, carry.history, carry.index)
        counts = counts.astype(system.dtype)
        return _Totals(totals.counts + counts, totals.squares + counts**2), states

    zeros = jnp.zeros((num_bins, system.num_neurons), system.dtype)
    paths = jr.split(path_key, num_paths), starts.T
    totals, states = lax.scan(add_path, _Totals(zeros, zeros), paths)
    means, covariances = jax.vmap(partial(moments, system))(states.transpose(1, 2, 0))
    if system.periodic:
        means = system.confine(means.T).T
    count_means = totals.counts / num_paths
    return Forecast(means, covariances, count_means, totals.squares / num_paths - count_means**2)
