"""The exact filter and smoother on a grid, for states of one or two dimensions."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from snpf_dynamax.backends.chain import ChainFilter
from snpf_dynamax.backends.grid.lattice import Lattice
from snpf_dynamax.backends.grid.sizing import choose_lattice, priors_of
from snpf_dynamax.core.backend import Estimate
from snpf_dynamax.core.graph import Chain, Mass, SwitchingGraph, in_each_mode
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.printing import brief
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Inputs, Key, Particles
from snpf_dynamax.core.warnings import ApproximationWarning, warn

_MAX_EDGE_MASS = 0.01  # less would move a mean by under a tenth of a deviation
# Below this many nodes in a posterior deviation, the likelihood errs by over a nat in 1000 bins.
_MIN_RESOLUTION = 0.75
_MAX_UNRESOLVED_SHARE = 0.1  # of the bins; a known start or a burst is narrow only briefly


@dataclass(frozen=True, eq=False, repr=False)
class GridFilter(ChainFilter):
    """The numerically exact filter and smoother for one or two dimensions, and any mode.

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
    _floor = 1e-30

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
        sizes = None if self.num_points is None else tuple(np.atleast_1d(self.num_points).tolist())
        corners = None if self.bounds is None else np.asarray(self.bounds)
        return self.replace(_lattice=choose_lattice(system, sizes, corners))

    def _chain(self, system: System, inputs: Inputs) -> Chain:
        kernels = tuple(self.lattice.kernel(prior, inputs) for prior in priors_of(system))
        return SwitchingGraph(kernels, system._mode_chain()[1]) if system.num_modes else kernels[0]

    def _nodes(self, system: System) -> Particles:
        states = self.lattice.states(priors_of(system)[0])
        return in_each_mode(states, system.num_modes) if system.num_modes else states

    def init(self, system: System, key: Key) -> Mass:
        mass = self.lattice.initial(priors_of(system)[0])
        return jnp.outer(system._mode_chain()[0], mass).ravel() if system.num_modes else mass

    def step(
        self, system: System, state: Mass, observation: Observation, noise: None
    ) -> tuple[Mass, Estimate]:
        posterior, estimate = super().step(system, state, observation, noise)
        spacing, open_edge = self.lattice.spacing, self.lattice.open_edge
        variances = jnp.diag(estimate.covariance)[: len(spacing)]
        diagnostics = {
            "edge_mass": posterior @ jnp.tile(open_edge, system.num_modes or 1),
            "resolution": jnp.min(variances / spacing**2) ** 0.5,
        }
        return posterior, estimate._replace(diagnostics=diagnostics)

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

    def _state_frame(self) -> np.ndarray:
        return np.concatenate([self.lattice.low, self.lattice.high])
