"""The backward pass over a filtered trial."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from snpf_dynamax.core.backend import Backend, Estimate, Smoothed
from snpf_dynamax.core.linalg import symmetrize
from snpf_dynamax.core.pytrees import row_of
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Index
from snpf_dynamax.inference.outputs import Keep, Outputs, SmoothedMoments


def smooth(
    system: System, backend: Backend, keep: Keep, outputs: Outputs, length: Index | int
) -> Outputs:
    """With the posterior given all of the first ``length`` bins. Later ones are padding."""
    needed = Outputs(outputs.log_evidences, {}, outputs.filtered, link=outputs.link)
    moments, mass = _backward_pass(system, backend, keep, needed, length)
    return outputs._replace(link=None, smoothed=moments, smoothed_mass=mass)


@partial(jax.jit, static_argnames="keep")
def _backward_pass(
    system: System, backend: Backend, keep: Keep, outputs: Outputs, length: Index
) -> tuple[SmoothedMoments, Float[Array, "bins nodes"] | None]:
    assert outputs.filtered is not None
    estimates = Estimate(*outputs.filtered, outputs.log_evidences, link=outputs.link)
    total = len(estimates.mean)

    def step_back(following: PyTree, index: Index) -> tuple[PyTree, tuple[Smoothed, PyTree]]:
        filtered, link = row_of(estimates, index), row_of(estimates.link, index + 1)
        if_inner = backend.smooth(system, link, following, filtered)
        if_last = backend.smooth(system, None, None, filtered)
        is_last = index >= length - 1
        carried, (mean, covariance, cross) = jax.tree.map(
            partial(jnp.where, is_last), if_last, if_inner
        )
        if not keep.cross_covariances:
            cross = jnp.zeros_like(cross)
        return carried, ((mean, covariance, cross), carried if keep.mass else None)

    following, _ = backend.smooth(system, None, None, row_of(estimates, total - 1))
    _, found = lax.scan(step_back, following, jnp.arange(total), reverse=True)
    (means, covariances, cross), mass = found
    return SmoothedMoments(system.confine(means.T).T, symmetrize(covariances), cross[:-1]), mass
