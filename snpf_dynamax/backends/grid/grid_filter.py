"""The exact filter and smoother on a grid, for states of one or two dimensions."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from numpy.typing import ArrayLike

from snpf_dynamax.backends.grid.lattice import Kernel, Lattice
from snpf_dynamax.backends.grid.sizing import choose_lattice
from snpf_dynamax.backends.particles.statistics import moments, normalize
from snpf_dynamax.core import poisson
from snpf_dynamax.core.backend import Backend, Cloud, Estimate, Gaussian, Smoothed
from snpf_dynamax.core.linalg import quotient
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.printing import brief
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Inputs, Key, LogRates, Particles, PerParticle
from snpf_dynamax.core.warnings import ApproximationWarning, warn

_FLOOR = 1e-30  # lets overwhelming evidence revive a node whose probability underflowed
_MAX_EDGE_MASS = 0.01  # less would move a mean by under a tenth of a deviation
# Below this many nodes in a posterior deviation, the likelihood errs by over a nat in 1000 bins.
_MIN_RESOLUTION = 0.75
_MAX_UNRESOLVED_SHARE = 0.1  # of the bins; a known start or a burst is narrow only briefly


class _Tables(NamedTuple):
    """The model at the nodes."""

    kernel: Kernel
    states: Particles
    log_rates: LogRates
    rates: LogRates


class _GridLink(NamedTuple):
    posterior: PerParticle
    inputs: Inputs


@dataclass(frozen=True, eq=False, repr=False)
class GridFilter(Backend):
    """The numerically exact filter and smoother for a state of one or two dimensions.

    It is deterministic, handles walls, and its likelihood is differentiable. It is exact where a
    node spacing is below both one step's noise and the narrowest field. A coordinate with no
    noise, such as the position of smooth motion, is blurred by the grid. A warning says if the
    posterior reaches an edge that is not a wall, or is often narrower than the spacing.

    Args:
        num_points: Nodes along each coordinate, at most 4096 in one dimension and 65,536 in all in
            two. By default 301 to 1001 in one dimension, as the noise needs, and 61 in two.
        bounds: ``(low, high)`` corners. By default, the arena's, and for a coordinate without
            walls, the range that the prior covers in 2000 bins.

    Example:
        Three spikes of the field at 1.67 bring the estimate there.

        >>> import numpy as np, snpf_dynamax as sd
        >>> model, counts = sd.scenarios.place_cells_1d(), np.eye(10)[[7, 7, 7]]
        >>> result = model.filter(model.initialize()[0], counts, backend=sd.GridFilter())
        >>> bool(abs(result.filtered_means[-1, 0] - 1.67) < 0.2)
        True
    """

    num_points: int | tuple[int, ...] | None = None
    bounds: ArrayLike | None = None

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

    @property
    def takes_marks(self) -> bool:
        return True

    def configure(self, system: System) -> Self:
        if "_lattice" in vars(self):
            return self
        sizes = None if self.num_points is None else tuple(np.atleast_1d(self.num_points).tolist())
        corners = None if self.bounds is None else np.asarray(self.bounds)
        return self.replace(_lattice=choose_lattice(system, sizes, corners))

    def prepare(self, system: System, has_inputs: bool) -> Self:
        return self.replace(_cache=None if has_inputs else self._tables(system, None))

    def _tables(self, system: System, inputs: Inputs) -> _Tables:
        cached = vars(self).get("_cache")
        if cached is not None:
            return cached
        states = self.lattice.states(system)
        log_rates = system.log_rates(states, inputs)
        return _Tables(self.lattice.kernel(system, inputs), states, log_rates, jnp.exp(log_rates))

    def init(self, system: System, key: Key) -> PerParticle:
        return self.lattice.initial(system)

    def step(
        self, system: System, state: PerParticle, observation: Observation, noise: Key
    ) -> tuple[PerParticle, Estimate]:
        kernel, states, log_rates, rates = self._tables(system, observation.inputs)
        predicted = jnp.where(observation.index == 0, state, kernel.push(state))
        log_likelihood = poisson.summed(observation.counts, observation.seconds, log_rates, rates)
        if system.marks is not None:
            log_likelihood += system.marks.log_likelihood(log_rates)
        posterior, log_total = normalize(jnp.log(predicted + _FLOOR) + log_likelihood)
        mean, covariance = moments(system, states, posterior)
        resolution = jnp.min(jnp.diag(covariance) / self.lattice.spacing**2) ** 0.5
        return posterior, Estimate(
            mean,
            covariance,
            log_total - jnp.log(predicted.sum()),
            predicted=Cloud(states, predicted),
            particles=Cloud(states, posterior),
            link=_GridLink(posterior, observation.inputs),
            mass=posterior,
            diagnostics={"edge_mass": posterior @ self.lattice.open_edge, "resolution": resolution},
        )

    def review(self, diagnostics: dict[str, np.ndarray]) -> None:
        lattice = self.lattice
        if diagnostics["edge_mass"].max() > _MAX_EDGE_MASS:
            warn(
                f"up to {diagnostics['edge_mass'].max():.0%} of the posterior sat on the grid's "
                f"edge ({lattice.low} to {lattice.high}); give GridFilter wider bounds",
                ApproximationWarning,
            )
        if np.mean(diagnostics["resolution"] < _MIN_RESOLUTION) > _MAX_UNRESOLVED_SHARE:
            warn(
                f"the grid is too coarse to be exact: the posterior is often narrower than its "
                f"spacing of {brief(lattice.spacing)}; give GridFilter more num_points than "
                f"{lattice.shape} or narrower bounds, or use BPF",
                ApproximationWarning,
            )

    def _smoothed_cloud(self, system: System, carried: PerParticle, moments: Gaussian) -> Cloud:
        return Cloud(self.lattice.states(system), carried)

    def _state_frame(self) -> np.ndarray:
        return np.concatenate([self.lattice.low, self.lattice.high])

    def sample(
        self, system: System, state: PerParticle, last: Estimate, key: Key, count: int
    ) -> Particles:
        return jr.choice(key, self.lattice.states(system), (count,), p=state, axis=1)

    def smooth(
        self, system: System, link: _GridLink | None, following: PerParticle, filtered: Estimate
    ) -> tuple[PerParticle, Smoothed]:
        posterior = filtered.link.posterior
        if link is None:
            return posterior, (filtered.mean, filtered.covariance, filtered.covariance)
        kernel, states, _, _ = self._tables(system, link.inputs)
        ratio = quotient(following, kernel.push(posterior) + _FLOOR)
        late = system.wrap(states - moments(system, states, following).mean[:, None])
        # Row 0 gives the smoothed mass, and the others that mass times the next state's deviation.
        joint = (posterior + _FLOOR) * kernel.pull(jnp.vstack([ratio, ratio * late]))
        joint /= joint[0].sum()
        mass, weighted_late = joint[0], joint[1:]
        mean, covariance = moments(system, states, mass)
        cross = system.wrap(states - mean[:, None]) @ weighted_late.T
        return mass, (mean, covariance, cross)
