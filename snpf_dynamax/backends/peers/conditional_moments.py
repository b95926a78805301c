"""dynamax's own filter for counts."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from snpf_dynamax.core.backend import Backend, Cloud, Estimate, Gaussian
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Key, State

_MIN_EXPECTED_COUNT = 1e-6  # the variance of a count that cannot happen would be singular


@dataclass(frozen=True, eq=False, repr=False)
class ConditionalMoments(Backend):
    """dynamax's conditional-moments Gaussian filter, with its extended-Kalman integrals.

    It treats a count as Gaussian, so its covariance ignores the count and its likelihood is a
    plug-in at the predicted mean. It knows nothing of walls, and gives no smoother.

    Example:
        >>> import snpf_dynamax as sd
        >>> model = sd.scenarios.independent_wells(1)
        >>> peer = sd.peers.ConditionalMoments()
        >>> result = model.filter(model.initialize()[0], [[1]], backend=peer)
        >>> print(f"{result.filtered_means[0, 0]:.1f}")
        0.5
    """

    has_gradient: ClassVar[bool] = False

    def init(self, system: System, key: Key) -> Gaussian:
        return Gaussian(*system.initial_moments())

    def step(
        self, system: System, state: Gaussian, observation: Observation, noise: Key
    ) -> tuple[Gaussian, Estimate]:
        from dynamax import generalized_gaussian_ssm as ggssm

        moves, inputs = observation.index > 0, observation.inputs
        covariance = system.free_step(state.mean[:, None], inputs)[1][0]

        def moved(x: State) -> State:
            return jnp.where(moves, system.free_step(x[:, None], inputs)[0][:, 0], x)

        def expected(x: State) -> Array:
            rates = jnp.exp(system.log_rates(x[:, None], inputs)[:, 0])
            return observation.seconds * rates + _MIN_EXPECTED_COUNT

        # dynamax updates and then predicts, so a first bin with nothing in it does our prediction.
        def mean_at(x: State, seen: Array) -> Array:
            return seen * expected(x)

        params = ggssm.ParamsGGSSM(
            initial_mean=state.mean,
            initial_covariance=state.covariance,
            dynamics_function=lambda x, seen: moved(x),
            dynamics_covariance=covariance * moves,
            emission_mean_function=mean_at,
            emission_cov_function=lambda x, seen: jnp.diag(mean_at(x, seen) + 1 - seen),
        )
        seen = jnp.array([[0], [1]], system.dtype)
        filtered = ggssm.conditional_moments_gaussian_filter(
            params, ggssm.EKFIntegrals(), seen * observation.counts, inputs=seen
        )
        posterior = Gaussian(filtered.filtered_means[1], filtered.filtered_covariances[1])
        predicted = moved(state.mean)[:, None]
        log_evidence = system.log_likelihood(predicted, observation)[0]
        return posterior, Estimate(*posterior, log_evidence, predicted=Cloud(predicted))
