"""Simulations and filters in float64 NumPy that share no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

DT = 1e-3


@dataclass
class Solved:
    states: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    smoothed_means: np.ndarray | None = None
    log_likelihood: float | None = None

    def excess(self, means):
        """The share by which ``means`` add to the optimal mean squared error.

        The posterior mean's own error is uncorrelated with anything computed from the same spikes,
        so another estimate's MSE is the optimum plus its squared distance from that mean. This has
        the expectation of the ratio of two MSEs less one, and far less noise.
        """
        distances = np.asarray(means)[:, : self.means.shape[1]] - self.means
        return np.mean(distances**2) / self.variances.mean()


def forward_backward(start, step, log_likelihoods):
    """Filtered and smoothed mass, and the log likelihood, for ``(bins, ..., nodes)`` terms."""
    filtered, predicted, total = np.empty_like(log_likelihoods), start, 0.0
    likelihoods = np.exp(log_likelihoods)
    for index, likelihood in enumerate(likelihoods):
        joint = predicted * likelihood
        evidence = joint.sum(axis=-1, keepdims=True)
        filtered[index], total = joint / evidence, total + np.log(evidence).sum()
        predicted = filtered[index] @ step
    smoothed, message = np.empty_like(filtered), np.ones_like(filtered[0])
    for index in reversed(range(len(filtered))):
        smoothed[index] = filtered[index] * message
        message = (likelihoods[index] * message) @ step.T
        message /= message.max(axis=-1, keepdims=True)
    return filtered, smoothed / smoothed.sum(axis=-1, keepdims=True), total


def _ornstein_uhlenbeck(x):
    return x * np.exp(-DT), np.sqrt(1 - np.exp(-2 * DT))


def _double_well(x):
    return x + 3 * x * (1 - x**2) * DT, np.sqrt(2 * DT)


def _ten_fields(x):
    return 20 * np.exp(-(((x[..., None] - np.linspace(-3, 3, 10)) / 0.2) ** 2) / 2)


def _one_ramp(x):
    return 10 * np.exp(2 * x[..., None])


LINES = {  # the step, the start's deviation, the rates, and how far the grid reaches
    "place_cells_1d": (_ornstein_uhlenbeck, 1.0, _ten_fields, 6.0),
    "double_well_1d": (_double_well, 0.5, _ten_fields, 3.0),
    "independent_wells": (_double_well, 0.5, _one_ramp, 3.0),
}


def solve_lines(name, bins, copies=1, seed=0):
    """Simulate independent copies of a one-dimensional scenario, and solve them on a grid."""
    move, deviation, rates, reach = LINES[name]
    rng, states = np.random.default_rng(seed), np.empty((bins, copies))
    states[0] = rng.normal(0, deviation, copies)
    for index in range(1, bins):
        states[index] = rng.normal(*move(states[index - 1]))
    counts = rng.poisson(DT * rates(states))

    nodes = np.arange(-reach, reach + 0.01, 0.03)  # closer than one step's noise of 0.045
    step = stats.norm.pdf(nodes, *move(nodes[:, None]))
    start, expected = stats.norm.pdf(nodes, 0, deviation), DT * rates(nodes) + 1e-300
    terms = counts @ np.log(expected).T - expected.sum(axis=1)
    filtered, smoothed, total = forward_backward(
        start / start.sum(), step / step.sum(axis=1, keepdims=True), terms
    )
    means = filtered @ nodes
    total -= special.gammaln(counts + 1).sum()
    variances = filtered @ nodes**2 - means**2
    return Solved(states, counts.reshape(bins, -1), means, variances, smoothed @ nodes, total)


def _box_step(rng, positions, velocities):
    free = positions + DT * velocities
    noise = np.sqrt(2 * DT) * rng.standard_normal(velocities.shape)
    velocities = velocities - 0.5 * (velocities + 2 * positions) * DT + noise
    inside = np.clip(free, -1, 1)
    return inside, np.where(inside == free, velocities, 0)


def solve_box(width, bins, particles=10_000, seed=0):
    """Simulate ``foraging_box(width)``, and solve it with a bootstrap filter."""
    rng, axis = np.random.default_rng(seed), np.linspace(-1, 1, 5)
    centers = np.array([(x, y) for x in axis for y in axis])
    states, (position, velocity) = np.empty((bins, 2)), (rng.uniform(-1, 1, 2), rng.normal(size=2))
    for index in range(bins):
        states[index] = position
        position, velocity = _box_step(rng, position, velocity)
    squared = ((states[:, None] - centers) ** 2).sum(axis=-1)
    counts = rng.poisson(80 * DT * np.exp(-squared / (2 * width**2)))

    positions, velocities = rng.uniform(-1, 1, (2, particles)), rng.normal(size=(2, particles))
    log_weights, means, variances = np.zeros(particles), np.empty((bins, 2)), np.empty((bins, 2))
    for index, spikes in enumerate(counts):
        # The fields lie on a lattice, so their sum is a product of two sums.
        profiles = np.exp(-((positions[:, None] - axis[:, None]) ** 2) / (2 * width**2)).sum(axis=1)
        log_weights -= 80 * DT * profiles[0] * profiles[1]
        for neuron in np.flatnonzero(spikes):
            distances = ((positions - centers[neuron, :, None]) ** 2).sum(axis=0)
            log_weights -= spikes[neuron] * distances / (2 * width**2)
        weights = special.softmax(log_weights)
        means[index] = positions @ weights
        variances[index] = positions**2 @ weights - means[index] ** 2
        if weights @ weights > 2 / particles:
            rungs = (np.arange(particles) + rng.random()) / particles
            chosen = np.searchsorted(np.cumsum(weights)[:-1], rungs)
            positions, velocities, log_weights = (
                positions[:, chosen],
                velocities[:, chosen],
                0 * weights,
            )
        positions, velocities = _box_step(rng, positions, velocities)
    return Solved(states, counts, means, variances)
