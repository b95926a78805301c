"""What the distributions of a state share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from snpf_dynamax.core.tfp import tfd, tfp_util
from snpf_dynamax.core.types import Scalar, State

ParameterProperties = dict[str, "tfp_util.ParameterProperties"]
# TFP wants each class to declare this itself.
LOC_SETS_THE_SHAPE: ParameterProperties = {"loc": tfp_util.ParameterProperties(event_ndims=1)}


class StateDistribution(tfd.AutoCompositeTensorDistribution):
    """A distribution over state vectors. Leading axes of ``loc`` are its batch shape."""

    def __init__(self, loc: State, **others: PyTree) -> None:
        self.loc = loc
        super().__init__(
            dtype=getattr(loc, "dtype", None),
            reparameterization_type=tfd.FULLY_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=True,
            parameters={"loc": loc, **others},
            name=type(self).__name__,
        )

    def _event_shape(self) -> tuple[int, ...]:
        return self.loc.shape[-1:]

    def _event_shape_tensor(self) -> np.ndarray:
        return np.array(self._event_shape())

    def _log_prob(self, value: Float[Array, "... dim"]) -> Float[Array, "..."]:
        of_each = jnp.vectorize(self._log_prob_of, signature="(dim),(dim)->()")
        return of_each(jnp.asarray(value, self.dtype), self.loc)

    def _log_prob_of(self, value: State, loc: State) -> Scalar:
        raise NotImplementedError
