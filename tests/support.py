"""Small models, independent answers and helpers that several test files use."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import snpf_dynamax as sd

ROOT = Path(__file__).resolve().parents[1]
KEY = jr.key(7)


def approx(expected, rel=None, abs=None):
    """``pytest.approx``, which cannot take JAX arrays."""
    expected = np.asarray(expected, float).tolist()
    return _Approx(pytest.approx(expected, rel, abs and float(abs)))


@dataclass(eq=False)
class _Approx:
    target: object

    def __eq__(self, found):
        return np.asarray(found, float).tolist() == self.target

    __array_ufunc__ = None


def assert_no_batched_lapack(lowered):
    """Two such calls at once deadlock XLA on two cores."""
    assert not re.search(r'lapack_\w+.*num_batch_dims = "[1-9]', lowered.as_text())


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the repository")
    return path


@dataclass(frozen=True, eq=False)
class ImportanceSampler(sd.Backend):
    """A backend defined outside the package."""

    num_particles: int = 300

    def init(self, system, key):
        log_weights = jnp.full(self.num_particles, -jnp.log(self.num_particles), system.dtype)
        return system.sample_initial(key, self.num_particles), log_weights

    def step(self, system, state, observation, noise):
        draws = jr.normal(noise, (system.noise_dim, self.num_particles), system.dtype)
        particles = system.move(state[0], draws, observation)
        log_weights = state[1] + system.log_likelihood(particles, observation)
        total = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - total)
        mean = particles @ weights
        centered = particles - mean[:, None]
        estimate = sd.Estimate(mean, (centered * weights) @ centered.T, total)
        return (particles, log_weights - total), estimate


BACKENDS = {
    "calibrated": sd.CalibratedNPF(300),
    "ekspf": sd.EKSPF(300),
    "snpf": sd.SNPF(300, gain=np.array([[-0.3, 0.0, 0.3]])),
    "bpf": sd.BPF(300),
    "adf": sd.ADF(),
    "grid": sd.GridFilter(121, bounds=(-6, 6)),
}
# Most of a test's time is compilation, so the quick run has one backend of each kind.
QUICK_BACKENDS = ("calibrated", "bpf", "adf")
every_backend = pytest.mark.parametrize(
    "backend",
    [
        pytest.param(backend, id=name, marks=[] if name in QUICK_BACKENDS else pytest.mark.slow)
        for name, backend in BACKENDS.items()
    ],
)


def three_fields(centers=(-1.0, 0.0, 1.0), widths=1.0, peak_rates=10.0, dt=0.01, **options):
    """Every model from here has the same shapes, so the tests share compilations."""
    fields = sd.GaussianTuning(np.array(centers)[:, None], widths, peak_rates)
    model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), fields, dt, **options)
    return model, *model.initialize()


@cache
def simulated(bins=100, seed=0):
    with jax.enable_x64(False):
        model, params, _ = three_fields()
        return tuple(map(np.asarray, model.sample(params, jr.key(seed), bins)))


@cache
def four_peaks():
    """Cells that repeat twice along each axis, and weak gradients, with exact answers."""
    x, y = np.meshgrid(*[np.linspace(0, 1, 41)] * 2, indexing="ij")
    waves = [np.cos(4 * np.pi * (np.arange(3)[:, None, None] / 6 - along)) for along in (x, y)]
    repeating = (0.2 + 15 * np.exp(waves[0][:, None] + waves[1] - 2)).reshape(9, 41, 41)
    rates = sd.RateMaps([*repeating, *np.exp([x, y, 1 - x, 1 - y])], [0, 0], [1, 1])
    model = sd.PointProcessSSM(
        sd.Reflected(sd.BrownianMotion(0.2), sd.Box([0, 0], [1, 1])), rates, 0.02
    )
    params = model.initialize()[0]
    simulated = [model.sample(params, jr.key(seed), 600) for seed in range(6)]
    return model, [
        (x, y, model.smoother(params, y, backend=sd.GridFilter(41))) for x, y in simulated
    ]


def only(props, *names):
    """``props`` with just the named leaves trainable."""
    for group, leaves in props._asdict().items():
        for name, leaf in leaves._asdict().items():
            leaf.trainable = f"{group}.{name}" in names
    return props


def changed(params, group, **values):
    leaves = {name: jnp.asarray(value) for name, value in values.items()}
    return params._replace(**{group: getattr(params, group)._replace(**leaves)})


def exact_three_fields(counts, dt=0.01):
    """Forward-backward in NumPy: filtered means and variances, smoothed means, log likelihood."""
    x = np.linspace(-6, 6, 601)
    step = stats.norm.pdf(x, x[:, None] * np.exp(-dt), np.sqrt(1 - np.exp(-2 * dt)))
    step /= step.sum(axis=1, keepdims=True)
    means = 10 * dt * np.exp(-((x[:, None] - [-1, 0, 1]) ** 2) / 2)
    likelihoods = stats.poisson.pmf(counts[:, None], means).prod(axis=-1)
    belief, filtered, total = stats.norm.pdf(x) / stats.norm.pdf(x).sum(), [], 0.0
    for likelihood in likelihoods:
        total += np.log(belief @ likelihood)
        filtered.append(belief * likelihood / (belief @ likelihood))
        belief = filtered[-1] @ step
    message, smoothed = np.ones_like(x), []
    for belief, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.append((belief * message) @ x / (belief @ message))
        message = step @ (likelihood * message)
        message /= message.max()
    mean = np.array(filtered) @ x
    return mean, np.array(filtered) @ x**2 - mean**2, np.array(smoothed[::-1]), total


def foraging(seconds=120, seed=0, size=(1.0, 1.0), extra_centers=()):
    """A looping path in a box of ``size``, with 16 place cells, as a recording's four arrays."""
    rng, time = np.random.default_rng(seed), np.arange(seconds * 30 + 1) / 30
    position = (0.5 + 0.5 * np.sin(np.outer(time, [0.61, 0.83]) + np.array([0, 1]))) * size
    centers = np.reshape(np.meshgrid(*[np.linspace(0.1, 0.9, 4)] * 2), (2, -1)).T * size
    centers = np.vstack([centers, np.reshape(extra_centers, (-1, 2))])
    rates = 25 * np.exp(-(((position[1:, None] - centers) / 0.15) ** 2).sum(-1) / 2)
    return *spikes_from(rng.poisson(rates / 30), 1 / 30, rng), time, position


def track_spikes(position=None, centers=None, baseline=0.2, seed=0):
    """24 fields of sd 12 cm and 15 Hz along 200 cm, by default in 480 s of laps, as arrays."""
    rng = np.random.default_rng(seed)
    position = (
        sd.scenarios.track_recording(480, seed=seed).position[:, 0]
        if position is None
        else position
    )
    offsets = position[1:, None] - (np.linspace(0, 200, 24) if centers is None else centers)
    counts = rng.poisson((baseline + 15 * np.exp(-((offsets / 12) ** 2) / 2)) / 30)
    return *spikes_from(counts, 1 / 30, rng), np.arange(len(position)) / 30, position


def glimpses(units):
    """30 s in which every bin is observed, but so briefly that its silence tells nothing."""
    starts = np.arange(900) / 30
    epochs, names = np.c_[starts, starts + 1e-4], np.arange(units)
    return sd.Recording(np.full(units, 40.0), names, epochs=[*epochs, [39, 41]]).between(0, 30)


def spikes_from(counts, dt, rng):
    bins, units = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
    return (bins + rng.uniform(0.01, 0.99, len(bins))) * dt, units


def assert_same_bins(first, second):
    np.testing.assert_array_equal(first.counts(0.1).toarray(), second.counts(0.1).toarray())
    np.testing.assert_allclose(first.behaviour(0.1), second.behaviour(0.1), atol=1e-5)
