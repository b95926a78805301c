"""What a backend sees of a model, and what it hands back."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int

from snpf_dynamax._linalg import safe_cholesky
from snpf_dynamax._module import Module
from snpf_dynamax._types import (
    Covariance,
    Inputs,
    Key,
    Particles,
    PerNeuron,
    PerParticle,
    Scalar,
    State,
)


class Observation(NamedTuple):
    """One bin as a backend sees it, with missing data, tempering and spike history folded in.

    Its log probability is ``counts @ log_rates - exposure @ rates + log_constant``. The driver
    adds the constant.
    """

    counts: PerNeuron
    exposure: PerNeuron
    """Seconds."""
    log_constant: Scalar
    inputs: Inputs
    index: Int[Array, ""]  # type: ignore[assignment]
    """The bin's number. The state does not move into bin 0."""


class Expansion(NamedTuple):
    """The expected log likelihood under a Gaussian, and its derivatives in the Gaussian's mean."""

    value: Scalar
    gradient: State
    curvature: Covariance
    """Minus the Hessian."""
    safe_curvature: Covariance
    """The same, less any terms that can make it indefinite."""


class Cloud(NamedTuple):
    """Points that stand for a distribution. Weights sum to one, and are equal if ``None``."""

    points: Particles
    weights: PerParticle | None = None


class Link(NamedTuple):
    """The previous state given this one: N(``before + gain (state - predicted)``, ``residual``)."""

    gain: Covariance
    before: State
    predicted: State
    residual: Covariance


class Estimate(NamedTuple):
    """A backend's report on one bin. Fields that the caller does not keep are never computed."""

    mean: State
    covariance: Covariance
    log_evidence: Scalar
    """The log of the likelihood's mean under the prediction, without ``log_constant``."""
    predicted: Cloud | None = None
    """The state before this bin's counts, for predicted rates."""
    particles: Cloud | None = None
    link: Any = None
    """What ``Backend.smooth`` needs: a :class:`Link`, unless that method is overridden."""
    diagnostics: dict[str, Array] | None = None


class System(Protocol):
    """A model at fixed params. Ensembles are ``(dim, particles)``."""

    dt: Scalar
    state_dim: int
    noise_dim: int
    num_neurons: int
    input_dim: int | None
    rate_dim: int
    """The rates depend on this many leading coordinates."""
    differentiable: bool
    """Whether the step may be differentiated. If not, it may use ``lax.while_loop``."""

    @property
    def dtype(self) -> Any:
        """The floating-point type to compute in."""

    @property
    def periodic(self) -> bool:
        """Whether the first coordinate is an angle."""

    def sample_initial(self, key: Key, num_particles: int) -> Particles:
        """Draws of the state in bin 0."""

    def move(self, states: Particles, noise: Array, observation: Observation) -> Particles:
        """The prior step into a bin, from standard normal ``(noise_dim, particles)`` noise."""

    def log_rates(self, states: Particles, inputs: Inputs) -> Float[Array, "neurons particles"]:
        """Log spikes per second."""

    def log_likelihood(self, states: Particles, observation: Observation) -> PerParticle:
        """``counts @ log_rates - exposure @ rates``, by the quickest path on offer."""

    def confine(self, states: Particles, previous: Particles | None = None) -> Particles:
        """States brought inside the walls, without crossing one on the way from ``previous``."""

    def wrap(self, differences: Array) -> Array:
        """Differences of states, with an angle taken the short way round."""

    def spread(self, array: Array) -> Array:
        """``array`` with its particle axis spread over the devices."""

    def blank_inputs(self) -> Inputs:
        """Inputs of zero, or ``None`` for a model that takes none."""

    # For backends without particles

    def initial_moments(self) -> tuple[State, Covariance]:
        """The mean and covariance in bin 0."""

    def initial_log_weights(self, nodes: Particles, spacing: State) -> PerParticle:
        """The log density in bin 0 at a grid's nodes, up to a constant."""

    def free_step(self, states: Particles, inputs: Inputs) -> tuple[Particles, Array]:
        """Each state's next mean and ``(particles, dim, dim)`` covariance, walls aside."""

    def jumps(self) -> tuple[Scalar, Particles] | None:
        """The chance of a jump in one bin, and its equally likely destinations."""

    def bounds(self) -> tuple[State, State] | None:
        """The bounding box of the leading coordinates that have walls."""

    def expand(
        self, mean: State, covariance: Covariance, observation: Observation
    ) -> Expansion | None:
        """The intensity's closed form over the first ``rate_dim`` coordinates, if it has one."""

    def locality(self) -> tuple[np.ndarray, Float[Array, "dim neurons"] | None]:
        """Blocks of coordinates, one in each row, and which neurons bear on which coordinates."""


class Backend(Module, ABC):
    """The base class of filters: an immutable object with ``init`` and ``step``.

    The driver owns time, keys, missing data and what is saved, so these two methods give a backend
    batch filtering, streaming and learning. Filling ``Estimate.link`` gives it smoothing too.
    """

    has_gradient: ClassVar[bool] = True
    """Whether differentiating ``step`` gives a sound gradient. If not, learning refuses."""

    @abstractmethod
    def init(self, system: System, key: Key) -> Any:
        """The carried state before bin 0: any pytree of arrays."""

    @abstractmethod
    def step(
        self, system: System, state: Any, observation: Observation, noise: Any
    ) -> tuple[Any, Estimate]:
        """Move into one bin and use its counts. ``noise`` is what ``draw`` returned."""

    def draw(self, system: System, key: Key) -> Any:
        """One bin's randomness, which the driver draws for many bins at once. By default, a key."""
        return key

    def configure(self, system: System) -> Self:
        """Check the model, and settle any sizes. Runs before compilation, on concrete values."""
        return self

    def prepare(self, system: System, has_inputs: bool) -> Self:
        """Work that all bins share. Runs again whenever the params change."""
        return self

    def learnable(self) -> dict[str, Array]:
        """The attributes that learning should fit beside the model's params."""
        return {}

    def review(self, diagnostics: dict[str, np.ndarray]) -> None:
        """Warn of anything that a finished run's diagnostics reveal."""

    def sample(self, system: System, state: Any, last: Estimate, key: Key, count: int) -> Particles:
        """Draws from the latest posterior, for forecasts. By default, from its Gaussian fit."""
        noise = jr.normal(key, (system.state_dim, count), system.dtype)
        return system.confine(last.mean[:, None] + safe_cholesky(last.covariance) @ noise)

    def smooth(self, system: System, link: Any, following: Any, filtered: Estimate) -> tuple:
        """One step back in time, by Rauch, Tung and Striebel's recursion.

        Args:
            system: The model.
            link: The next bin's ``Estimate.link``, or ``None`` in the last bin.
            following: What this method carried from the next bin, or ``None`` in the last bin.
            filtered: This bin's estimate.

        Returns:
            What to carry, and this bin's mean, covariance and covariance with the next state.
        """
        if link is None:
            moments = filtered.mean, filtered.covariance
            return moments, (*moments, filtered.covariance)
        mean, covariance = following
        mean = link.before + link.gain @ system.wrap(mean - link.predicted)
        cross = link.gain @ covariance
        covariance = link.residual + cross @ link.gain.T
        return (mean, covariance), (mean, covariance, cross)
