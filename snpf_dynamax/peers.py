"""Other libraries' filters as ordinary backends, for comparison on any model."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array

from snpf_dynamax._optional import require
from snpf_dynamax._types import Key, Particles, State
from snpf_dynamax.inference.adf import Gaussian
from snpf_dynamax.inference.bpf import BPF, WeightedParticles
from snpf_dynamax.inference.ensemble import effective_size, link_between, moments, normalize
from snpf_dynamax.inference.locality import neuron_log_likelihoods
from snpf_dynamax.inference.protocol import Backend, Cloud, Estimate, Observation, System

__all__ = ["ConditionalMoments", "CuthbertPF", "TFPParticleFilter"]

_MIN_EXPECTED_COUNT = 1e-6  # the variance of a count that cannot happen would be singular


class _LibraryPF(BPF):
    """What the two particle filters share: their state is ours, and their step is theirs."""

    has_gradient: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.localize is not False:
            raise ValueError(f"{type(self).__name__} cannot localise; use BPF")

    def draw(self, system: System, key: Key) -> Any:
        return key

    def _report(
        self,
        system: System,
        before: Particles,
        after: WeightedParticles,
        terms: Array,
        total: Array,
    ) -> tuple[WeightedParticles, Estimate]:
        weights, log_total = normalize(after.log_weights)
        prior_weights = normalize(after.log_weights - terms)[0]
        return WeightedParticles(after.particles, after.log_weights - log_total), Estimate(
            *moments(system, after.particles, weights),
            total,
            predicted=Cloud(after.particles, prior_weights),
            particles=Cloud(after.particles, weights),
            link=link_between(system, before, after.particles, prior_weights),
            diagnostics={"effective_sample_size": effective_size(weights)},
        )


class CuthbertPF(_LibraryPF):
    """cuthbert's bootstrap filter. It takes the BPF's arguments, and needs the ``peers`` extra."""

    def step(
        self, system: System, state: WeightedParticles, observation: Observation, noise: Any
    ) -> tuple[WeightedParticles, Estimate]:
        smc = require("cuthbert.smc.particle_filter")
        resample = require("cuthbertlib.resampling.adaptive").ess_decorator(
            require("cuthbertlib.resampling.systematic").resampling, self.resample_threshold or 0.0
        )

        def propagate(key: Key, particle: State, _: None) -> State:
            draw = jr.normal(key, (system.noise_dim, 1), system.dtype)
            return system.move(particle[:, None], draw, observation)[:, 0]

        def log_potential(previous: State, particle: State, _: None) -> Array:
            # cuthbert maps over single particles, which suits the plain sum and not the fast path.
            return neuron_log_likelihoods(system, particle[:, None], observation).sum()

        zero = jnp.zeros((), system.dtype)
        old = smc.ParticleFilterState(noise, state.particles.T, state.log_weights, None, None, zero)
        new = smc.filter_combine(old, old, propagate, log_potential, resample)
        after = WeightedParticles(new.particles.T, new.log_weights)
        terms = system.log_likelihood(after.particles, observation)
        before = state.particles[:, new.ancestor_indices]
        return self._report(system, before, after, terms, new.log_normalizing_constant)


class TFPParticleFilter(_LibraryPF):
    """The kernel of TensorFlow Probability's ``particle_filter``. It takes the BPF's arguments."""

    def step(
        self, system: System, state: WeightedParticles, observation: Observation, noise: Any
    ) -> tuple[WeightedParticles, Estimate]:
        from tensorflow_probability.substrates.jax.experimental import mcmc

        def propose(step: Array, old: Any, seed: Key) -> Any:
            draw = jr.normal(seed, (system.noise_dim, self.num_particles), system.dtype)
            before = old.particles[0].T
            moved = system.move(before, draw, observation)
            terms = system.log_likelihood(moved, observation)
            return mcmc.WeightedParticles([moved.T, before.T, terms], old.log_weights + terms)

        def depleted(weighted: Any, *_: Any, **__: Any) -> Array:
            size = effective_size(normalize(weighted.log_weights)[0])
            return size < (self.resample_threshold or 0) * self.num_particles

        kernel = mcmc.SequentialMonteCarlo(
            propose, resample_criterion_fn=depleted, unbiased_gradients=False
        )
        # What was there before and each particle's likelihood ride along through the resampling.
        parts = [state.particles.T, state.particles.T, state.log_weights]
        old = mcmc.WeightedParticles(parts, state.log_weights)
        # TFP skips the proposal at its step 0, so every bin is its step 1.
        results = kernel.bootstrap_results(old)._replace(steps=jnp.int32(1))
        new, results = kernel.one_step(old, results, seed=jr.key_data(noise))
        moved, before, terms = new.particles
        after = WeightedParticles(moved.T, new.log_weights)
        total = results.incremental_log_marginal_likelihood
        return self._report(system, before.T, after, terms, total)


@dataclass(frozen=True, eq=False)
class ConditionalMoments(Backend):
    """dynamax's conditional-moments Gaussian filter, with its extended-Kalman integrals.

    It treats a count as Gaussian, so its covariance ignores the count and its likelihood is a
    plug-in at the predicted mean. It knows nothing of walls, and gives no smoother.
    """

    has_gradient: ClassVar[bool] = False

    def init(self, system: System, key: Key) -> Gaussian:
        return Gaussian(*system.initial_moments())

    def step(
        self, system: System, state: Gaussian, observation: Observation, noise: Any
    ) -> tuple[Gaussian, Estimate]:
        from dynamax import generalized_gaussian_ssm as ggssm

        moves, inputs = observation.index > 0, observation.inputs
        covariance = system.free_step(state.mean[:, None], inputs)[1][0]

        def moved(x: State) -> State:
            return jnp.where(moves, system.free_step(x[:, None], inputs)[0][:, 0], x)

        def expected(x: State) -> Array:
            rates = jnp.exp(system.log_rates(x[:, None], inputs)[:, 0])
            return observation.exposure * rates + _MIN_EXPECTED_COUNT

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
        found = ggssm.conditional_moments_gaussian_filter(
            params, ggssm.EKFIntegrals(), seen * observation.counts, inputs=seen
        )
        posterior = Gaussian(found.filtered_means[1], found.filtered_covariances[1])
        predicted = moved(state.mean)[:, None]
        log_evidence = system.log_likelihood(predicted, observation)[0]
        return posterior, Estimate(*posterior, log_evidence, predicted=Cloud(predicted))
