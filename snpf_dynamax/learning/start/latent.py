"""Log-linear rates and linear dynamics, from the covariance of the counts alone.

For a Gaussian state, the log of one plus two neurons' relative covariance is the covariance of
their log rates. Buesing, Macke and Sahani (2012) start a Poisson linear system from that.
"""

import numpy as np
from jaxtyping import Float

from snpf_dynamax.learning.start.motion import Step
from snpf_dynamax.learning.start.tables import Found, Spikes
from snpf_dynamax.models.naturals import Extent

_WINDOW = 0.05  # seconds; shorter bins are pooled, as they hold too few pairs of spikes
_LEAST_RATIO = 0.2  # of a pair's coincidences to chance; below, a rare pair's logarithm is noise
_LONGEST_MEMORY = 0.98  # of a state, over a window
_LEAST_SIGNAL = 1e-3  # of the counting noise; a direction with less still gets a faint weight


def _pooled(spikes: Spikes, size: int) -> Spikes:
    starts = np.arange(0, len(spikes.counts), size)
    return Spikes(*(np.add.reduceat(values, starts, dtype=float) for values in spikes))


def _log_rate_covariance(trials: list[Spikes], rates: np.ndarray, lag: int) -> np.ndarray:
    """Of each neuron, ``lag`` windows later, with each other."""
    products, chance = np.zeros((2, len(rates), len(rates)))
    for counts, seconds in trials:
        expected, end = seconds * rates, len(counts) - lag
        products += (counts - expected)[lag:].T @ (counts - expected)[:end]
        chance += expected[lag:].T @ expected[:end]
        if lag == 0:
            products -= np.diag(counts.sum(axis=0))
    return np.log(np.maximum(1 + products / (chance + 1), _LEAST_RATIO))


def latent(trials: list[Spikes], extent: Extent, dt: float) -> tuple[Found, Step]:
    """With a state that has the ``extent``, and whose coordinates are in order of importance."""
    size, dim = max(round(_WINDOW / dt), 1), len(extent.centre)
    trials, rates = [_pooled(trial, size) for trial in trials], Spikes.joined(trials).mean_rates
    # In these units every neuron has the same counting noise.
    precision = np.sqrt(rates * size * dt)
    now, later = (
        precision[:, None] * _log_rate_covariance(trials, rates, lag) * precision for lag in (0, 1)
    )
    # What lasts from one window to the next is the state, and not a neuron's own burstiness.
    lasting, axes = np.linalg.eigh((later + later.T) / 2)
    lasting, axes = _leading(lasting, dim), _leading(axes, dim)
    axes *= np.where(axes.sum(axis=0) < 0, -1, 1)
    variances = np.maximum(np.diag(axes.T @ now @ axes), np.maximum(lasting, _LEAST_SIGNAL))
    white = axes / np.sqrt(variances)
    left, memories, right = np.linalg.svd(white.T @ later @ white)
    kept = left * np.minimum(memories, _LONGEST_MEMORY) @ right

    change = (kept - np.eye(dim)) / size
    noise = np.eye(dim) - (np.eye(dim) + change) @ (np.eye(dim) + change).T
    loadings, spread = axes * np.sqrt(variances) / precision[:, None], extent.spread
    biases = np.log(rates) - np.sum(loadings**2, axis=1) / 2 - loadings @ (extent.centre / spread)
    change, noise = spread[:, None] * change / spread, np.outer(spread, spread) * noise
    step = Step(extent.centre, np.diag(spread**2), change, noise)
    return {"weights": loadings / spread, "biases": biases}, step


def _leading(values: Float[np.ndarray, "... count"], dim: int) -> Float[np.ndarray, "... dim"]:
    """The last ``dim`` of an ascending order, and zeros if there are too few."""
    descending = values[..., ::-1][..., :dim]
    return np.pad(descending, [(0, 0)] * (values.ndim - 1) + [(0, dim - descending.shape[-1])])
