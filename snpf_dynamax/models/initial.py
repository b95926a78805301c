"""The distribution of the state in bin 0."""

from abc import ABC, abstractmethod
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from numpy.typing import ArrayLike

from snpf_dynamax._module import is_concrete
from snpf_dynamax._types import Covariance, Params, Particles, PerParticle, State
from snpf_dynamax.models.arenas import Arena, wrap_leading
from snpf_dynamax.models.component import Component, Parameter, check_shape, covariance_parameter
from snpf_dynamax.models.distributions import ReflectedNormal, UniformNormal

_MOMENT_SAMPLES = 8192


class Initial(Component, ABC):
    """The base class of starts. Their parameters begin frozen: one trial says little of them."""

    @abstractmethod
    def distribution(self, params: Params, arena: Arena | None, has_velocity: bool) -> Any:
        """The TFP distribution."""

    @abstractmethod
    def moments(self, params: Params, arena: Arena | None) -> tuple[State, Covariance]:
        """The mean and covariance, for Gaussian backends."""

    def log_weights(
        self, params: Params, arena: Arena | None, nodes: Particles, spacing: State
    ) -> PerParticle:
        """The log density at a grid's nodes, up to a constant and before any wall acts."""
        mean, covariance = self.moments(params, arena)
        offsets = nodes - mean[:, None]
        offsets = wrap_leading(offsets) if arena is not None and arena.periodic else offsets
        # A point mass goes to its nearest node.
        floor = jnp.diag(jnp.maximum((spacing / 8) ** 2 - jnp.diag(covariance), 0))
        return -(offsets * jnp.linalg.solve(covariance + floor, offsets)).sum(axis=0) / 2


class GaussianInitial(Initial):
    """N(``mean``, ``covariance``), projected into the arena if there is one.

    ``covariance`` is one variance, one for each coordinate, or a matrix. Variances may be zero.
    """

    def __init__(self, mean: ArrayLike = 0.0, covariance: ArrayLike = 1.0) -> None:
        mean = np.atleast_1d(mean) if is_concrete(mean) else jnp.atleast_1d(jnp.asarray(mean))
        dim, is_matrix = len(mean), np.ndim(covariance) == 2
        check_shape("covariance", covariance, (), (dim,), (dim, dim))
        spread = Parameter(covariance, positive=True)
        if is_matrix:
            spread = covariance_parameter("covariance", covariance)
        super().__init__(
            mean=Parameter(mean, trainable=False), covariance=spread._replace(trainable=False)
        )

    def distribution(self, params: Params, arena: Arena | None, has_velocity: bool) -> Any:
        if params.covariance.ndim == 2:
            scale = jnp.linalg.cholesky(params.covariance)
        else:
            scale = jnp.broadcast_to(jnp.sqrt(params.covariance), params.mean.shape)
        return ReflectedNormal(params.mean, scale, arena, has_velocity)

    def moments(self, params: Params, arena: Arena | None) -> tuple[State, Covariance]:
        if params.covariance.ndim == 2:
            return params.mean, params.covariance
        return params.mean, jnp.diag(jnp.broadcast_to(params.covariance, params.mean.shape))


class UniformInitial(Initial):
    """Uniform over the arena. Any further coordinates are independent N(``mean``, ``scale``²)."""

    def __init__(self, mean: ArrayLike = (), scale: ArrayLike = 1.0) -> None:
        check_shape("scale", scale, (), np.shape(np.atleast_1d(mean)))
        super().__init__(
            mean=Parameter(np.atleast_1d(mean), trainable=False),
            scale=Parameter(scale, positive=True, trainable=False),
        )

    def distribution(self, params: Params, arena: Arena | None, has_velocity: bool) -> Any:
        if arena is None:
            raise ValueError("a uniform start needs an arena; wrap the dynamics in Reflected")
        scale = jnp.broadcast_to(params.scale, params.mean.shape)
        loc, scale = (jnp.pad(part, (arena.dim, 0)) for part in (params.mean, scale))
        return UniformNormal(loc, scale, arena)

    def moments(self, params: Params, arena: Arena | None) -> tuple[State, Covariance]:
        start = self.distribution(params, arena, False)
        dim = start.arena.dim
        positions = start.arena.sample(jr.key(0), _MOMENT_SAMPLES).astype(start.loc.dtype)
        covariance = jnp.diag(start.scale**2).at[:dim, :dim].set(jnp.cov(positions))
        return start.loc.at[:dim].set(positions.mean(axis=1)), covariance

    def log_weights(
        self, params: Params, arena: Arena | None, nodes: Particles, spacing: State
    ) -> PerParticle:
        start = self.distribution(params, arena, False)
        dim = start.arena.dim
        # Nodes on a wall stand for only part of a cell.
        corners = np.array(list(product((-0.25, 0.25), repeat=dim)))
        probes = nodes[:dim] + (corners * spacing[:dim])[..., None]
        share = jax.vmap(start.arena.contains)(probes).mean(axis=0)
        white = (nodes[dim:] - start.loc[dim:, None]) / start.scale[dim:, None]
        return jnp.log(share).astype(nodes.dtype) - (white**2).sum(axis=0) / 2
