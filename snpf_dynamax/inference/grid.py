"""The exact filter and smoother on a grid, for states of one or two dimensions."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from snpf_dynamax._types import Key, Particles, PerParticle
from snpf_dynamax.inference.ensemble import moments, normalize
from snpf_dynamax.inference.lattice import Kernel, Lattice, choose_lattice
from snpf_dynamax.inference.protocol import Backend, Cloud, Estimate, Observation, System

_FLOOR = 1e-30  # lets overwhelming evidence revive a node whose probability underflowed
_MAX_EDGE_MASS = 0.01


@dataclass(frozen=True, eq=False)
class GridFilter(Backend):
    """The numerically exact filter and smoother for a state of one or two dimensions.

    It is deterministic, handles walls, and its likelihood is differentiable. It is exact where a
    node spacing is below both one step's noise and the narrowest field. A coordinate with no
    noise, such as the position of smooth motion, is blurred by the grid. A warning says if the
    posterior reaches an edge that is not a wall.

    Args:
        num_points: Nodes along each coordinate, at most 4096 in one dimension and 65,536 in all in
            two. By default 301 to 1001 in one dimension, as the noise needs, and 61 in two.
        bounds: ``(low, high)`` corners. By default, the arena's, and for a coordinate without
            walls, the range that the prior covers in 2000 bins.
    """

    num_points: int | tuple[int, ...] | None = None
    bounds: Any = None

    def __post_init__(self) -> None:
        if self.num_points is not None:
            sizes = tuple(np.atleast_1d(self.num_points).tolist())
            object.__setattr__(self, "num_points", sizes)
            Lattice.check_size(sizes)
        if self.bounds is not None:
            corners = np.array(self.bounds, float)
            if len(corners) != 2 or not (corners[0] < corners[1]).all():
                raise ValueError(f"bounds is {self.bounds}; give (low, high), with low < high")
            object.__setattr__(self, "bounds", corners.reshape(2, -1))

    @property
    def lattice(self) -> Lattice:
        return vars(self)["_lattice"]

    def configure(self, system: System) -> Self:
        if "_lattice" in vars(self):
            return self
        return self.replace(_lattice=choose_lattice(system, self.num_points, self.bounds))

    def prepare(self, system: System, has_inputs: bool) -> Self:
        return self.replace(_cache=None if has_inputs else self._tables(system, None))

    def _tables(self, system: System, inputs: Any) -> tuple[Kernel, Particles, Array, Array]:
        cached = vars(self).get("_cache")
        if cached is not None:
            return cached
        states = self.lattice.states(system)
        log_rates = system.log_rates(states, inputs)
        return self.lattice.kernel(system, inputs), states, log_rates, jnp.exp(log_rates)

    def init(self, system: System, key: Key) -> PerParticle:
        return self.lattice.initial(system)

    def step(
        self, system: System, state: PerParticle, observation: Observation, noise: Any
    ) -> tuple[PerParticle, Estimate]:
        kernel, states, log_rates, rates = self._tables(system, observation.inputs)
        predicted = jnp.where(observation.index == 0, state, kernel.push(state))
        log_likelihood = observation.counts @ log_rates - observation.exposure @ rates
        posterior, log_total = normalize(jnp.log(predicted + _FLOOR) + log_likelihood)
        return posterior, Estimate(
            *moments(system, states, posterior),
            log_total - jnp.log(predicted.sum()),
            predicted=Cloud(states, predicted),
            particles=Cloud(states, posterior),
            link=(posterior, observation.inputs),
            diagnostics={"edge_mass": posterior @ self.lattice.open_edge},
        )

    def review(self, diagnostics: dict[str, np.ndarray]) -> None:
        if diagnostics["edge_mass"].max() > _MAX_EDGE_MASS:
            warnings.warn(
                f"up to {diagnostics['edge_mass'].max():.0%} of the posterior sat on the grid's "
                f"edge ({self.lattice.low} to {self.lattice.high}); give GridFilter wider bounds",
                stacklevel=2,
            )

    def sample(self, system: System, state: Any, last: Estimate, key: Key, count: int) -> Particles:
        return jr.choice(key, self.lattice.states(system), (count,), p=state, axis=1)

    def smooth(self, system: System, link: Any, following: Any, filtered: Estimate) -> tuple:
        posterior = filtered.link[0]
        if link is None:
            return posterior, (filtered.mean, filtered.covariance, filtered.covariance)
        kernel, states, _, _ = self._tables(system, link[1])
        ratio = following / (kernel.push(posterior) + _FLOOR)
        late = system.wrap(states - moments(system, states, following)[0][:, None])
        pulled = kernel.pull(jnp.vstack([ratio, ratio * late]))
        joint = (posterior + _FLOOR) * pulled
        joint /= joint[0].sum()
        mean, covariance = moments(system, states, joint[0])
        return joint[0], (mean, covariance, system.wrap(states - mean[:, None]) @ joint[1:].T)
