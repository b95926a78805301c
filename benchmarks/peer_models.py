"""The foraging box, written by hand for each SMC library, so that no adapter slows a peer.

Each builder returns ``run(counts, seed) -> (means, log_likelihood)``, compiled where the library
allows. Of six ways to write the likelihood, a product with the counts was the quickest.
All resample systematically when the effective sample size falls below half.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

Run = Callable[[Any, int], tuple[Any, Any]]
DT = 1e-3


def box_functions(params: Any, xp: Any = jnp) -> tuple[Callable, Callable, Callable]:
    """``start(uniform, normal)``, ``move(state, noise)`` and ``score(state, counts)``."""
    friction, sigma, pull = (float(x) for x in params.dynamics)
    centers, width = xp.asarray(params.emissions.centers), float(params.emissions.widths)
    log_peak = float(np.log(params.emissions.peak_rates * DT))

    def start(uniform: Any, normal: Any) -> Any:
        return xp.concatenate([2 * uniform - 1, normal], axis=-1)

    def move(state: Any, noise: Any) -> Any:
        position, velocity = state[..., :2], state[..., 2:]
        free = position + velocity * DT
        velocity = velocity - friction * (velocity + pull * position) * DT + sigma * DT**0.5 * noise
        inside = xp.clip(free, -1, 1)
        return xp.concatenate([inside, xp.where(inside == free, velocity, 0)], axis=-1)

    def score(state: Any, counts: Any) -> Any:
        squared = (state[..., :1] - centers[:, 0]) ** 2 + (state[..., 1:2] - centers[:, 1]) ** 2
        log_means = log_peak - squared * (0.5 / width**2)
        return log_means @ counts - xp.exp(log_means).sum(axis=-1)

    return start, move, score


def wells_functions(params: Any, xp: Any = jnp) -> tuple[Callable, Callable, Callable]:
    """The same for the independent wells."""

    def move(state: Any, noise: Any) -> Any:
        return state + 3 * state * (1 - state**2) * DT + (2 * DT) ** 0.5 * noise

    def score(state: Any, counts: Any) -> Any:
        log_means = 2 * state + float(np.log(10 * DT))
        return log_means @ counts - xp.exp(log_means).sum(axis=-1)

    return lambda uniform, normal: 0.5 * normal, move, score


def cuthbert_filter(functions: tuple, noise_dim: int, num_particles: int) -> Run:
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    start, move, score = functions
    shape = (noise_dim,)
    smc = build_filter(
        lambda key: start(jr.uniform(key, shape), jr.normal(jr.fold_in(key, 1), shape)),
        lambda key, state, counts: move(state, jr.normal(key, shape)),
        lambda previous, state, counts: score(state, counts),
        num_particles,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    @jax.jit
    def run(counts: Any, seed: int) -> tuple[Any, Any]:
        first, rest = jr.split(jr.key(seed))
        found = cuthbert.filter(smc, counts.astype(float), smc.init_prepare(key=first), key=rest)
        means = jnp.einsum("tp,tpd->td", jax.nn.softmax(found.log_weights), found.particles)
        return means[1:], found.log_normalizing_constant[-1]

    return run


def tfp_filter(functions: tuple, noise_dim: int, num_particles: int) -> Run:
    from tensorflow_probability.substrates import jax as tfp

    start, move, score = functions
    shape = (num_particles, noise_dim)
    weighted = tfp.experimental.mcmc.WeightedParticles

    @jax.jit
    def run(counts: Any, seed: int) -> tuple[Any, Any]:
        counts = counts.astype(float)

        def propose(step: Any, state: Any, seed: Any) -> Any:
            particles = move(state.particles, jr.normal(seed, shape))
            return weighted(particles, state.log_weights + score(particles, counts[step]))

        kernel = tfp.experimental.mcmc.SequentialMonteCarlo(propose, unbiased_gradients=False)

        def step(carry: tuple, key: Any) -> tuple:
            state, results = kernel.one_step(*carry, seed=key)
            return (state, results), jax.nn.softmax(state.log_weights) @ state.particles

        first, second, rest = jr.split(jr.key(seed), 3)
        particles = start(jr.uniform(first, shape), jr.normal(second, shape))
        state = weighted(particles, score(particles, counts[0]) - jnp.log(num_particles))
        carry = state, kernel.bootstrap_results(state)._replace(seed=rest)
        (_, results), means = jax.lax.scan(step, carry, jr.split(rest, len(counts)))
        return means, results.accumulated_log_marginal_likelihood

    return run


def particles_filter(functions: tuple, noise_dim: int, num_particles: int) -> Run:
    """``particles`` is NumPy code. Its resampling is compiled by numba."""
    import particles
    from particles.collectors import Moments

    start, move, score = functions
    shape = (num_particles, noise_dim)

    def run(counts: Any, seed: int) -> tuple[Any, Any]:
        rng, counts = np.random.default_rng(seed), np.asarray(counts, np.float32)

        class Model(particles.FeynmanKac):
            def M0(self, N: int) -> Any:
                return start(rng.random(shape, np.float32), rng.standard_normal(shape, np.float32))

            def M(self, t: int, xp: Any) -> Any:
                return move(xp, rng.standard_normal(shape, np.float32))

            def logG(self, t: int, xp: Any, x: Any) -> Any:
                return score(x, counts[t]).astype(float)

        means = Moments(mom_func=lambda weights, states: weights @ states)
        smc = particles.SMC(fk=Model(len(counts)), N=num_particles, collect=[means])
        smc.run()
        return np.array(smc.summaries.moments), smc.logLt

    return run
