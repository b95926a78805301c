"""What the intensities that are built on another one share."""

from abc import ABC

import numpy as np
from jaxtyping import Bool, Float

from snpf_dynamax.core.types import Params, Props
from snpf_dynamax.models.component import ParameterLike, record_of
from snpf_dynamax.models.intensities.base import Intensity


class Wrapper(Intensity, ABC):
    """Its params are the inner intensity's leaves, and then its own."""

    def __init__(self, inner: Intensity, **parameters: ParameterLike) -> None:
        if inner._mark_shape:
            raise ValueError(
                f"{type(self).__name__} needs each neuron's own spikes; give it an intensity "
                "with no marks"
            )
        super().__init__(inner.num_neurons, inner.dim, **parameters)
        self.inner, self.input_dim = inner, inner.input_dim

    def _shown(self) -> dict[str, object]:
        return super()._shown() | {"intensity": self.inner}

    def initialize(self) -> tuple[Params, Props]:
        inner_params, inner_props = self.inner.initialize()
        own_params, own_props = super().initialize()
        params = record_of(inner_params._asdict() | own_params._asdict())
        return params, record_of(inner_props._asdict() | own_props._asdict())

    def _stray_fields(
        self, params: Params, visited: Float[np.ndarray, "count dim"]
    ) -> Bool[np.ndarray, " neurons"]:
        return self.inner._stray_fields(params, visited)
