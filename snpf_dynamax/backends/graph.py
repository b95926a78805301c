"""The exact filter and smoother for dynamics on a graph."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from snpf_dynamax.backends.particles.statistics import moments, normalize
from snpf_dynamax.core import poisson
from snpf_dynamax.core.backend import Backend, Cloud, Estimate, Gaussian, Smoothed
from snpf_dynamax.core.graph import Chain, Mass
from snpf_dynamax.core.linalg import quotient
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Inputs, Key, LogRates, Particles, PerNeuron

# Lets overwhelming evidence revive a node whose probability underflowed. Its products with the
# chance of a move stay clear of subnormal numbers, which are slow.
_FLOOR = 1e-25


class _Rates(NamedTuple):
    """The intensity at the nodes."""

    logs: LogRates
    values: LogRates


@dataclass(frozen=True, eq=False, repr=False)
class GraphFilter(Backend):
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

    @property
    def takes_marks(self) -> bool:
        return True

    @property
    def takes_modes(self) -> bool:
        return True

    def prepare(self, system: System, has_inputs: bool) -> Self:
        graph = system._graph()
        if graph is None:
            raise ValueError("GraphFilter needs a GraphWalk as the dynamics; use another backend")
        prepared = self.replace(_graph=graph, _cache=None)
        return prepared if has_inputs else prepared.replace(_cache=prepared._rates(system, None))

    @property
    def graph(self) -> Chain:
        return vars(self)["_graph"]

    def _rates(self, system: System, inputs: Inputs) -> _Rates:
        if (cached := vars(self)["_cache"]) is not None:
            return cached
        logs = system.log_rates(self.graph.nodes, inputs)
        return _Rates(logs, jnp.exp(logs))

    def _mean_rates(self, system: System, cloud: Cloud, inputs: Inputs) -> PerNeuron:
        assert cloud.weights is not None
        return self._rates(system, inputs).values @ cloud.weights

    def _smoothed_cloud(self, system: System, carried: Mass, moments: Gaussian) -> Cloud:
        return Cloud(self.graph.nodes, carried)

    def init(self, system: System, key: Key) -> Mass:
        nodes = self.graph.nodes
        spacing = jnp.ptp(nodes, axis=1) / nodes.shape[1] + _FLOOR**0.5
        return normalize(system.initial_log_weights(nodes, spacing))[0]

    def draw(self, system: System, key: Key) -> None:
        return None

    def step(
        self, system: System, state: Mass, observation: Observation, noise: None
    ) -> tuple[Mass, Estimate]:
        graph, rates = self.graph, self._rates(system, observation.inputs)
        predicted = jnp.where(observation.index == 0, state, graph.push(state))
        seen = observation.counts, observation.seconds
        log_likelihood = poisson.summed(*seen, rates.logs, rates.values)
        if system.marks is not None:
            log_likelihood += system.marks.log_likelihood(rates.logs)
        peak = log_likelihood.max()
        joint = (predicted + _FLOOR) * jnp.exp(log_likelihood - peak)
        posterior, log_evidence = joint / joint.sum(), peak + jnp.log(joint.sum())
        return posterior, Estimate(
            *moments(system, graph.nodes, posterior),
            log_evidence,
            predicted=Cloud(graph.nodes, predicted),
            particles=Cloud(graph.nodes, posterior),
            link=posterior,
            mass=posterior,
        )

    def sample(
        self, system: System, state: Mass, last: Estimate, key: Key, count: int
    ) -> Particles:
        return jr.choice(key, self.graph.nodes, (count,), p=state, axis=1)

    def smooth(
        self, system: System, link: Mass | None, following: Mass, filtered: Estimate
    ) -> tuple[Mass, Smoothed]:
        graph, posterior = self.graph, filtered.link
        if link is None:
            return posterior, (filtered.mean, filtered.covariance, filtered.covariance)
        ratio = quotient(following, graph.push(posterior) + _FLOOR)
        # The floor of the forward pass is a faint move from anywhere, and is undone as one.
        pulled = graph.pull(ratio) + _FLOOR * ratio.sum()
        total = posterior @ pulled
        mass = posterior * pulled / total
        mean, covariance = moments(system, graph.nodes, mass)
        late = system.wrap(graph.nodes - moments(system, graph.nodes, following).mean[:, None])
        early = system.wrap(graph.nodes - mean[:, None]) * posterior / total
        return mass, (mean, covariance, early @ self._pull_rows(ratio * late).T)

    def _pull_rows(self, rows: Float[Array, "dim nodes"]) -> Float[Array, "dim nodes"]:
        return jnp.stack([self.graph.pull(row) for row in rows])
