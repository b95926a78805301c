"""TensorFlow Probability distributions for the states, where TFP has none that fits."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from snpf_dynamax._tfp import tfd, tfp_util
from snpf_dynamax._types import Key, Particles, Scalar, State
from snpf_dynamax.models.arenas import Arena
from snpf_dynamax.models.densities import (
    NoDensityError,
    Scale,
    confined_density,
    free_density,
    scale_matrix,
)

# TFP wants each class to declare this itself.
_LOC_SETS_THE_SHAPE = {"loc": tfp_util.ParameterProperties(event_ndims=1)}


class _StateDistribution(tfd.AutoCompositeTensorDistribution):
    """A distribution over one state vector. Batch it with ``jax.vmap``."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        arguments = {k: v for k, v in arguments.items() if k not in ("self", "__class__")}
        self._arguments = arguments
        super().__init__(
            dtype=getattr(arguments["loc"], "dtype", None),
            reparameterization_type=tfd.FULLY_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=True,
            parameters=arguments,
            name=type(self).__name__,
        )

    def _event_shape(self) -> tuple[int, ...]:
        return self._arguments["loc"].shape[-1:]

    def _event_shape_tensor(self) -> Array:
        return jnp.array(self._event_shape())

    def _log_prob(self, value: Float[Array, "... dim"]) -> Float[Array, "..."]:
        value = jnp.asarray(value, self.dtype)
        if value.ndim == 1:
            return self._log_prob_of(value)
        return jax.vmap(self._log_prob)(value)

    def _log_prob_of(self, value: State) -> Scalar:
        raise NotImplementedError


class ReflectedNormal(_StateDistribution):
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
        loc: The mean before projection.
        scale: The noise's standard deviations ``(dim,)`` or its loading ``(dim, noise_dim)``.
        arena: The region of the leading coordinates, if any.
        has_velocity: Whether the positions' velocities follow them in the state.
        previous: Where the step began, so that it cannot pass through a wall.
    """

    def __init__(
        self,
        loc: State,
        scale: Scale,
        arena: Arena | None = None,
        has_velocity: bool = False,
        previous: State | None = None,
    ) -> None:
        super().__init__(dict(locals()))
        self.loc, self.scale, self.arena = loc, scale, arena
        self.has_velocity, self.previous = has_velocity, previous

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return _LOC_SETS_THE_SHAPE

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n dim"]:
        scale = scale_matrix(self.scale)
        states = self.loc[:, None] + scale @ jr.normal(seed, (scale.shape[1], int(n)), self.dtype)
        if self.arena is None:
            return states.T
        previous = None
        if self.previous is not None:
            previous = jnp.broadcast_to(self.previous[:, None], states.shape)
        return self.arena.confine(states, self.has_velocity, previous).T

    def _mean(self) -> State:
        self._refuse_walls()
        return self.loc

    def _covariance(self) -> Float[Array, "dim dim"]:
        self._refuse_walls()
        return scale_matrix(self.scale) @ scale_matrix(self.scale).T

    def _variance(self) -> State:
        return jnp.diag(self._covariance())

    def _refuse_walls(self) -> None:
        if self.arena is not None:
            raise NotImplementedError("moments inside an arena have no closed form; use sample")

    def _log_prob_of(self, value: State) -> Scalar:
        if self.arena is None:
            density, supported = free_density(value, self.loc, self.scale)
        else:
            density, supported = confined_density(
                value, self.loc, self.scale, self.arena, self.has_velocity
            )
        return jnp.where(supported, density, -jnp.inf)


class UniformNormal(_StateDistribution):
    """Uniform over ``arena`` in the leading coordinates; N(``loc``, ``scale``²) in the others.

    ``loc`` and ``scale`` have the whole state's length. Their leading entries are not used.
    """

    def __init__(self, loc: State, scale: State, arena: Arena) -> None:
        super().__init__(dict(locals()))
        self.loc, self.scale, self.arena = loc, scale, arena

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return _LOC_SETS_THE_SHAPE

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n dim"]:
        position_key, rest_key = jr.split(seed)
        states = self.loc + self.scale * jr.normal(rest_key, (int(n), len(self.loc)), self.dtype)
        positions = self.arena.sample(position_key, int(n)).astype(self.dtype)
        return states.at[:, : self.arena.dim].set(positions.T)

    def _log_prob_of(self, value: State) -> Scalar:
        dim = self.arena.dim
        rest = jax.scipy.stats.norm.logpdf(value[dim:], self.loc[dim:], self.scale[dim:]).sum()
        inside = self.arena.contains(value[:dim, None])[0]
        return jnp.where(inside, rest - jnp.log(self.arena.volume()), -jnp.inf).astype(self.dtype)


class JumpMixture(_StateDistribution):
    """With probability ``chance`` one of the ``destinations``, and otherwise a draw of ``step``."""

    def __init__(self, loc: State, step: Any, chance: Scalar, destinations: Particles) -> None:
        super().__init__(dict(locals()))
        self.step, self.chance, self.destinations = step, chance, destinations

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return _LOC_SETS_THE_SHAPE

    def _sample_n(self, n: int, seed: Key) -> Float[Array, "n dim"]:
        step_key, jump_key, target_key = jr.split(seed, 3)
        targets = jr.choice(target_key, self.destinations.T, (int(n),))
        jumps = jr.bernoulli(jump_key, self.chance, (int(n), 1))
        return jnp.where(jumps, targets, self.step.sample(n, seed=step_key)).astype(self.dtype)

    def _log_prob_of(self, value: State) -> Scalar:
        raise NoDensityError("jumps put point masses beside the density of the step")
