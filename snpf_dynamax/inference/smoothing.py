"""The backward pass over a filtered trial."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from snpf_dynamax.core.backend import Backend, Estimate, Smoothed
from snpf_dynamax.core.linalg import symmetrize
from snpf_dynamax.core.pytrees import row_of
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Index
from snpf_dynamax.inference.outputs import Outputs, SmoothedMoments


@jax.jit
def smooth(system: System, backend: Backend, outputs: Outputs, length: Index) -> SmoothedMoments:
    """The moments given all of the first ``length`` bins. Later ones are padding."""
    assert outputs.filtered is not None
    estimates = Estimate(*outputs.filtered, outputs.log_evidences, link=outputs.link)
    total = len(estimates.mean)

    def step_back(following: PyTree, index: Index) -> tuple[PyTree, Smoothed]:
        filtered, link = row_of(estimates, index), row_of(estimates.link, index + 1)
        if_inner = backend.smooth(system, link, following, filtered)
        if_last = backend.smooth(system, None, None, filtered)
        return jax.tree.map(partial(jnp.where, index >= length - 1), if_last, if_inner)

    following, _ = backend.smooth(system, None, None, row_of(estimates, total - 1))
    means, covariances, cross = lax.scan(step_back, following, jnp.arange(total), reverse=True)[1]
    return SmoothedMoments(system.confine(means.T).T, symmetrize(covariances), cross[:-1])
