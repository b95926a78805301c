"""A table of rates, with a column for each node."""

from numpy.typing import ArrayLike

from snpf_dynamax.core.types import Inputs, LogRates, Params, Particles
from snpf_dynamax.models.arguments import check_shape, neurons_and_dim
from snpf_dynamax.models.component import Parameter
from snpf_dynamax.models.graphs.nodes import Nodes
from snpf_dynamax.models.intensities.base import VectorizedIntensity, log_of_rate
from snpf_dynamax.models.naturals import USUAL_RATE, Extent, Natural, Naturals


class NodeRates(VectorizedIntensity):
    """Each neuron's rate at each node. Between nodes it is that of the nearest.

    Args:
        nodes: The states.
        rates: ``(neurons, nodes)`` spikes per second.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> rates = sd.NodeRates(sd.Nodes([[0.0], [10.0]]), [[1.0, 20.0]])
        >>> np.exp(rates.log_rate(rates.initialize()[0], np.array([8.0]), None)).round().tolist()
        [20.0]
    """

    def __init__(self, nodes: Nodes, rates: ArrayLike) -> None:
        neurons, _ = neurons_and_dim("rates", rates)
        check_shape("rates", rates, (neurons, nodes.count))
        super().__init__(neurons, nodes.dim, rates=Parameter(rates, positive=True))
        self.nodes = nodes

    def log_rates(self, params: Params, states: Particles, inputs: Inputs) -> LogRates:
        return log_of_rate(params.rates[:, self.nodes._nearest(states)])

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        return {"rates": Natural.positive(USUAL_RATE)}
