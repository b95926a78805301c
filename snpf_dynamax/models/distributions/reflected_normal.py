"""A Gaussian step that ends inside an arena."""

import jax.numpy as jnp
import jax.random as jr
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from snpf_dynamax.core.types import Key, Scalar, Scale, State
from snpf_dynamax.models.arenas.base import Arena
from snpf_dynamax.models.distributions.base import (
    LOC_SETS_THE_SHAPE,
    ParameterProperties,
    StateDistribution,
)
from snpf_dynamax.models.distributions.densities import (
    confined_density,
    free_density,
    scale_matrix,
)


class ReflectedNormal(StateDistribution):
    """A Gaussian step ``loc + scale @ noise``, projected into an arena.

    ``log_prob`` is a density with respect to this measure:

    - With no arena: Lebesgue measure on the affine subspace that the noise spans. A coordinate
      without noise is a point mass: it adds 0 if it matches, and gives ``-inf`` otherwise.
    - In a ``Box``: for each coordinate, Lebesgue measure plus a unit point mass on each wall.
    - In a ``Disc``: area inside, plus arc length on the wall.
    - On a ``Ring``: Lebesgue measure on the circle (the wrapped normal).
    - With velocities: a point mass on the position, which gets no noise, times Lebesgue measure on
      the velocities, of which only those along the wall remain after a hit.

    Any other case, such as correlated noise against the wall of a box, raises a ``ValueError``.

    Args:
        loc: The mean before projection. Leading axes are a batch, which shares the ``scale``.
        scale: The noise's standard deviations ``(dim,)`` or its loading ``(dim, noise_dim)``.
        arena: The region of the leading coordinates, if any.
        has_velocity: Whether the positions' velocities follow them in the state.
        previous: Where the step began, so that it cannot pass through a wall.

    Example:
        Half of the steps from a wall end on it.

        >>> import jax.numpy as jnp, snpf_dynamax as sd
        >>> step = sd.ReflectedNormal(jnp.ones(1), jnp.array([0.1]), sd.Box([0], [1]))
        >>> round(float(step.prob(jnp.ones(1))), 3)
        0.5
    """

    def __init__(
        self,
        loc: State,
        scale: Scale,
        arena: Arena | None = None,
        has_velocity: bool = False,
        previous: State | None = None,
    ) -> None:
        super().__init__(
            loc, scale=scale, arena=arena, has_velocity=has_velocity, previous=previous
        )
        self.scale, self.arena = scale, arena
        self.has_velocity, self.previous = has_velocity, previous

    @classmethod
    def _parameter_properties(
        cls, dtype: DTypeLike, num_classes: int | None = None
    ) -> ParameterProperties:
        return LOC_SETS_THE_SHAPE

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n ... dim"]:
        shape, scale = (int(n), *self.loc.shape), scale_matrix(self.scale)

        def as_columns(states: Array) -> Array:
            return jnp.broadcast_to(states, shape).reshape(-1, shape[-1]).T

        states = as_columns(self.loc)
        states += scale @ jr.normal(seed, (scale.shape[1], states.shape[1]), self.dtype)
        if self.arena is not None:
            previous = None if self.previous is None else as_columns(self.previous)
            states = self.arena.confine(states, self.has_velocity, previous)
        return states.T.reshape(shape)

    def _mean(self) -> Float[Array, "... dim"]:
        self._refuse_walls()
        return self.loc

    def _covariance(self) -> Float[Array, "... dim dim"]:
        self._refuse_walls()
        scale = scale_matrix(self.scale)
        return jnp.broadcast_to(scale @ scale.T, (*self.loc.shape, len(scale)))

    def _variance(self) -> Float[Array, "... dim"]:
        return jnp.diagonal(self._covariance(), axis1=-2, axis2=-1)

    def _refuse_walls(self) -> None:
        if self.arena is not None:
            raise NotImplementedError("moments inside an arena have no closed form; use sample")

    def _log_prob_of(self, value: State, loc: State) -> Scalar:
        if self.arena is None:
            density, supported = free_density(value, loc, self.scale)
        else:
            density, supported = confined_density(
                value, loc, self.scale, self.arena, self.has_velocity
            )
        return jnp.where(supported, density, -jnp.inf)
