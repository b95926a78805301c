"""What filtering and smoothing return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from snpf_dynamax._module import is_concrete
from snpf_dynamax._types import Scalar


class Posterior(NamedTuple):
    """The posterior over the state. Row ``t`` of a filtered array has seen bins 0 to ``t``.

    Fields that were not asked for are ``None``. Read fields by name: later releases may add some.
    """

    marginal_loglik: Scalar
    """The log probability of the counts, factorial terms included."""
    filtered_means: Float[Array, "bins dim"]
    filtered_covariances: Float[Array, "bins dim dim"]
    log_evidences: Float[Array, " bins"]
    """Each bin's log probability given the earlier ones. A very low value is a surprise."""
    diagnostics: dict[str, Float[Array, " bins"]]
    smoothed_means: Float[Array, "bins dim"] | None = None
    smoothed_covariances: Float[Array, "bins dim dim"] | None = None
    smoothed_cross_covariances: Float[Array, "bins-1 dim dim"] | None = None
    """The covariance of each state with the next."""
    particles: Float[Array, "bins particles dim"] | None = None
    weights: Float[Array, "bins particles"] | None = None
    predicted_rates: Float[Array, "bins neurons"] | None = None
    """Spikes per second expected in each bin, given the earlier ones."""

    @property
    def effective_sample_size(self) -> Float[Array, " bins"] | None:
        """``1 / Σ w²`` before any resampling, for a weighted backend."""
        return self.diagnostics.get("effective_sample_size")


def collect(outputs: dict[str, Any]) -> Posterior:
    """The driver's outputs as a posterior."""
    fields = {name: values for name, values in outputs.items() if name != "link"}
    return Posterior(total_evidence(outputs["log_evidences"]), **fields)


def total_evidence(values: Float[Array, " bins"]) -> Any:
    """A sum whose rounding error does not grow with the number of bins."""
    if is_concrete(values):
        return np.asarray(values).sum(dtype=float).astype(values.dtype)
    while len(values) > 1:
        values = jnp.pad(values, (0, -len(values) % 64)).reshape(-1, 64).sum(axis=-1)
    return values[0]


def check_finite(outputs: Any, first_bin: int = 0) -> None:
    """Raise if the filter failed, so that no NaN is handed back in silence."""
    for values in jax.tree.leaves(outputs):
        finite = np.isfinite(values)
        if not finite.all():
            failed = first_bin + int(np.argmin(finite.reshape(len(finite), -1).all(axis=1)))
            raise FloatingPointError(
                f"the filter gave NaN or infinity at bin {failed}; check that the drift is stable "
                "for this dt, that the rates are finite, and that the params are in range"
            )
