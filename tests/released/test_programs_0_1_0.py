"""Programs written against release 0.1.0, as its docs showed. Never edit them."""

import importlib

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import snpf_dynamax as sd

SILENCE = np.zeros((101, 1))


class ImportanceSampler(sd.Backend):
    def init(self, system, key):
        return system.sample_initial(key, 500), jnp.full(500, -jnp.log(500))

    def step(self, system, state, observation, key):
        noise = jax.random.normal(key, (system.noise_dim, 500))
        particles = system.move(state[0], noise, observation)
        log_weights = state[1] + system.log_likelihood(particles, observation)
        log_evidence = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - log_evidence)
        mean = particles @ weights
        offsets = particles - mean[:, None]
        estimate = sd.Estimate(mean, (offsets * weights) @ offsets.T, log_evidence)
        return (particles, log_weights - log_evidence), estimate


class DeadReckoning(sd.Backend):
    """Follows the prior, with every optional hook and every member of ``System``."""

    def __init__(self, reviews):
        self.report = reviews.append

    def configure(self, system):
        return self.replace(size=system.state_dim)

    def prepare(self, system, has_inputs):
        return self.replace(start=system.initial_moments())

    def learnable(self):
        return {}

    def draw(self, system, key):
        return jnp.zeros((system.noise_dim, 1), system.dtype)

    def init(self, system, key):
        assert (system.num_neurons, system.rate_dim, system.input_dim) == (1, 1, None)
        assert not system.periodic and system.differentiable in (True, False)
        assert system.bounds() is system.jumps() is system.blank_inputs() is None
        assert system.locality()[0].shape == (self.size, 1)
        assert system.initial_log_weights(jnp.zeros((1, 3)), jnp.ones(1)).shape == (3,)
        return self.start

    def step(self, system, state, observation, noise):
        counts, exposure, _, inputs, index = observation
        mean = system.confine(system.move(state[0][:, None], noise, observation))[:, 0]
        noises = system.free_step(system.spread(mean[:, None]), inputs)[1]
        covariance = state[1] + (index > 0) * noises[0]
        assert isinstance(system.expand(mean, covariance, observation), sd.Expansion)
        log_rates = system.log_rates(mean[:, None], inputs)[:, 0]
        return (mean, covariance), sd.Estimate(
            mean,
            covariance,
            counts @ log_rates - exposure @ jnp.exp(log_rates),
            predicted=sd.Cloud(mean[:, None]),
            link=system.wrap(mean - state[0]),
            diagnostics={"seconds": exposure[0] / system.dt},
        )

    def review(self, diagnostics):
        self.report(diagnostics)

    def sample(self, system, state, last, key, count):
        return jnp.tile(last.mean[:, None], count)

    def smooth(self, system, link, following, filtered):
        mean = filtered.mean if link is None else following - link
        return mean, (mean, filtered.covariance, filtered.covariance)


class Pendulum(sd.Dynamics):
    def __init__(self, gravity):
        super().__init__(dim=2, gravity=sd.Parameter(gravity, positive=True))

    def drift(self, params, state, inputs):
        angle, speed = state
        return jnp.array([speed, -params.gravity * jnp.sin(angle)])

    def diffusion(self, params, state, inputs):
        return jnp.array([0.0, 1e-3])


class Adapting(sd.Intensity):
    """A constant rate that is halved in the bin after a spike."""

    def __init__(self, rate):
        super().__init__(num_neurons=1, dim=1, rate=sd.Parameter(rate, positive=True))
        self.factor = 0.5

    def log_rate(self, params, state, inputs):
        return jnp.log(params.rate)[None]

    def expand(self, params, mean, covariance, counts, exposure, inputs):
        value = counts[0] * jnp.log(params.rate) - exposure[0] * params.rate
        return sd.Expansion(value, 0 * mean, 0 * covariance, 0 * covariance)

    def initial_history(self, params):
        return jnp.zeros(1)

    def update_history(self, params, history, counts, dt):
        return counts

    def log_history_gain(self, params, history):
        return jnp.log(self.factor) * (history > 0)


class Segment(sd.Arena):
    dim = 1

    def __init__(self, length):
        self.length = length

    def contains(self, points):
        return (points[0] >= 0) & (points[0] <= self.length)

    def project(self, points, velocities, previous=None):
        return jnp.clip(points, 0, self.length), velocities

    def sample(self, key, num_points):
        return self.length * jr.uniform(key, (1, num_points))

    def bounds(self):
        return jnp.zeros(1), jnp.full(1, self.length)

    def volume(self):
        return jnp.asarray(self.length)


def test_a_backend_of_two_methods_filters_and_streams(tmp_path):
    model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(), sd.LogLinear([[0.0]], np.log(3)), 0.01)
    params, _ = model.initialize()
    found = model.filter(params, SILENCE, backend=ImportanceSampler())
    assert float(found.marginal_loglik) == pytest.approx(-3.03, abs=1e-3)
    stream = model.stream(params, backend=ImportanceSampler())
    stream.update(SILENCE[:100])
    stream.save(tmp_path / "state.npz")
    stream = model.stream(params, backend=ImportanceSampler()).load(tmp_path / "state.npz")
    last = stream.update(SILENCE[100]).filtered_means[0]
    np.testing.assert_allclose(last, found.filtered_means[-1], atol=1e-4)


def test_a_backend_with_every_hook():
    drifting = sd.LinearDynamics([[0.0]], bias=[2.0])
    model = sd.PointProcessSSM(drifting, sd.LogLinear([[0.0]], np.log(3)), 0.01)
    params, reviews = model.initialize()[0], []
    found = model.smoother(params, SILENCE, backend=DeadReckoning(reviews), exposure=0.5)
    np.testing.assert_allclose(found.smoothed_means[:, 0], np.linspace(0, 2, 101), atol=1e-4)
    assert float(found.filtered_covariances[-1, 0, 0]) == pytest.approx(2, abs=1e-4)
    assert float(found.marginal_loglik) == pytest.approx(-3.03 / 2, abs=1e-4)
    np.testing.assert_allclose(reviews[0]["seconds"], 0.5)
    ahead = model.forecast(params, SILENCE, 1, backend=DeadReckoning(reviews))
    assert float(ahead.state_means[0, 0]) == pytest.approx(2.02, abs=0.02)


def test_dynamics_and_an_intensity_of_ones_own():
    start = sd.GaussianInitial([0.1, 0.0], 1e-6)
    model = sd.PointProcessSSM(Pendulum(gravity=np.pi**2), Adapting(4.0), 0.01, initial=start)
    params, props = model.initialize()
    assert props.dynamics.gravity.trainable
    counts = SILENCE.copy()
    counts[10] = 1
    found = model.filter(params, counts, backend=sd.ADF())
    assert float(found.filtered_means[-1, 0]) == pytest.approx(-0.1, abs=0.01)  # half a swing
    assert float(found.marginal_loglik) == pytest.approx(np.log(0.04) - 0.04 * 100.5, abs=1e-3)


def test_an_arena_of_ones_own():
    motion = sd.Reflected(sd.BrownianMotion(), Segment(3.0))
    model = sd.PointProcessSSM(motion, sd.LogLinear([[0.0]]), 0.01)
    params, _ = model.initialize()
    found = model.filter(params, SILENCE, backend=sd.BPF(300), keep_particles=True)
    assert 0 <= found.particles.min() < found.particles.max() <= 3
    assert float(found.filtered_means[-1, 0]) == pytest.approx(1.5, abs=0.2)


def test_a_models_prior_can_be_overridden():
    class Tethered(sd.PointProcessSSM):
        def log_prior(self, params):
            return -1e6 * (params.emissions.biases - 1) ** 2

    model = Tethered(sd.BrownianMotion(), sd.LogLinear([[0.0]]), 0.01)
    params, props = model.initialize()
    props.dynamics.sigma.trainable = props.emissions.weights.trainable = False
    fitted, _ = model.fit_supervised(params, props, 0 * SILENCE, SILENCE)
    assert float(fitted.emissions.biases) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("name", ["bayes", "metrics", "peers", "plotting", "scenarios"])
def test_the_public_modules_can_be_imported_by_name(name):
    assert importlib.import_module(f"snpf_dynamax.{name}") is getattr(sd, name)
