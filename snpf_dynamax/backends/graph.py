"""The exact filter and smoother for dynamics on a graph."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp

from snpf_dynamax.backends.chain import ChainFilter
from snpf_dynamax.backends.particles.statistics import normalize
from snpf_dynamax.core.graph import Chain, Mass
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Inputs, Key, Particles


@dataclass(frozen=True, eq=False, repr=False)
class GraphFilter(ChainFilter):
    """The forward-backward algorithm, for a ``GraphWalk`` or a ``Switching`` among them.

    It is exact and deterministic, and a bin costs time in proportion to the number of moves.
    ``keep_mass=True`` returns each node's probability.

    Example:
        One spike of the middle place's cell, and the state has moved on by the next bin.

        >>> import numpy as np, snpf_dynamax as sd
        >>> nodes = sd.Nodes([[0.0], [10.0], [20.0]])
        >>> lap = sd.GraphWalk(nodes, np.roll(np.eye(3), 1, axis=1), step=0.1)
        >>> model = sd.PointProcessSSM(lap, sd.NodeRates(nodes, 5 * np.eye(3)), dt=0.1)
        >>> counts, params = [[0, 1, 0], [0, 0, 0]], model.initialize()[0]
        >>> result = model.filter(params, counts, backend=sd.GraphFilter(), keep_mass=True)
        >>> result.filtered_mass.round(3).tolist()
        [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]

    References:
        Rabiner (1989), A tutorial on hidden Markov models and selected applications in speech
        recognition.
    """

    # Its products with the chance of a move stay clear of subnormal numbers, which are slow.
    _floor = 1e-25

    def prepare(self, system: System, has_inputs: bool) -> Self:
        graph = system._graph()
        if graph is None:
            raise ValueError("GraphFilter needs a GraphWalk as the dynamics; use another backend")
        return ChainFilter.prepare(self.replace(_graph=graph), system, has_inputs)

    def _chain(self, system: System, inputs: Inputs) -> Chain:
        return vars(self)["_graph"]

    def _nodes(self, system: System) -> Particles:
        return self._chain(system, None).nodes

    def init(self, system: System, key: Key) -> Mass:
        nodes = self._nodes(system)
        spacing = jnp.ptp(nodes, axis=1) / nodes.shape[1] + self._floor**0.5
        return normalize(system.initial_log_weights(nodes, spacing))[0]
