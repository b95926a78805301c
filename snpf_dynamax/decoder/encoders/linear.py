"""Log-linear rates and linear motion, for spikes that lead the movement.

The state is the position now, then the velocity of every step from the last but one to ``lag``
bins ahead. Neighbouring velocities differ by the acceleration, so the rates are log-linear in
position, velocity and acceleration at any lag up to ``lag``, and no spike has to be held back.
"""

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.decoder.designs import LinearMotion
from snpf_dynamax.decoder.settings import MAX_LAG
from snpf_dynamax.decoder.training import MIN_SPIKES, Training

_LONGEST_LEAD = 0.3  # seconds; motor cortex leads the hand by less
_RIDGE = 10.0  # on standardised features: a prior of about 0.3 for each weight
_NEWTON_STEPS = 8  # from a flat start, about five suffice
_MAX_ROWS = 20_000  # for a fold; a few dozen weights need no more


def candidate_lags(dt: float) -> list[int]:
    """Lags in bins that are worth trying."""
    longest = min(round(_LONGEST_LEAD / dt), MAX_LAG)
    return sorted({round(longest * share) for share in (0, 0.25, 0.5, 0.75, 1)})


class LinearFitter:
    """Fits the encoder and the motion for one lag, for any fold."""

    def __init__(self, training: Training, lag: int) -> None:
        self.training, path = training, training.path
        steps = np.diff(path, axis=0, prepend=np.nan) / training.dt
        padded = np.pad(steps, ((1, lag), (0, 0)), constant_values=np.nan)
        self.states = np.hstack([path, *(padded[k : k + len(path)] for k in range(lag + 2))])
        self.known = np.isfinite(self.states).all(axis=1)
        self.usable = self.known.sum() >= training.tracked.sum() / 2
        if self.usable:
            self.mean = self.states[self.known].mean(axis=0)
            self.scale = self.states[self.known].std(axis=0) + 1e-6
            self._standard = np.nan_to_num((self.states - self.mean) / self.scale)
        self._encoders: dict[int | None, tuple[NDArray, NDArray]] = {}

    def encoder(self, fold: int | None) -> tuple[NDArray, NDArray]:
        """``(units, state_dim)`` weights and ``(units,)`` biases of the log rates."""
        if fold not in self._encoders:
            rows = np.flatnonzero(self.training.rows(fold) & self.known)
            rows = rows[:: 1 + len(rows) // (_MAX_ROWS if fold is not None else 10 * _MAX_ROWS)]
            fitted = _poisson_regression(
                self._standard[rows], self.training.counts[rows], self.training.exposure[rows]
            )
            weights = fitted[:, 1:] / self.scale
            biases = fitted[:, 0] - weights @ self.mean - np.log(self.training.dt)
            self._encoders[fold] = weights, biases
        return self._encoders[fold]

    def held_out_counts(self) -> NDArray:
        """Each bin's expected counts, from weights that did not see its block."""
        expected = np.ones_like(self.training.counts)
        for fold, block in enumerate(self.training.held_out):
            weights, biases = self.encoder(fold)
            log_rates = (self.mean + self.scale * self._standard[block]) @ weights.T + biases
            expected[block] = np.exp(np.clip(log_rates, -20, 10)) * self.training.dt
        return expected * self.training.exposure

    def motion(self, fold: int | None) -> LinearMotion:
        """The motion, by regressing each state on the one before."""
        usable, dt = self.training.rows(fold) & self.known, self.training.dt
        rows = np.flatnonzero(usable[:-1] & usable[1:])
        before = np.c_[np.ones(len(rows)), self._standard[rows]]
        change = self._standard[rows + 1] - self._standard[rows]
        solution = np.linalg.lstsq(before, change, rcond=1e-7)[0]
        # Only the newest velocity is a surprise, so the noise has the position's rank.
        variances, axes = np.linalg.eigh(np.cov((change - before @ solution).T))
        loading = (axes * np.sqrt(np.maximum(variances, 1e-8)))[:, -self.training.dim :]
        weights = self.scale[:, None] * solution[1:].T / self.scale / dt
        bias = self.scale * solution[0] / dt - weights @ self.mean
        return LinearMotion(weights, bias, self.scale[:, None] * loading / np.sqrt(dt))


def _poisson_regression(features: NDArray, counts: NDArray, exposure: NDArray) -> NDArray:
    """Ridge Poisson regressions of all units at once, by Newton's method. Column 0 is the bias."""
    design = np.c_[np.ones(len(features)), features].astype(np.float32)
    size, totals = design.shape[1], counts.sum(axis=0)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    ridge = np.where(totals[:, None] < MIN_SPIKES, 1e9, _RIDGE) * (np.arange(size) > 0)
    fitted = np.zeros((counts.shape[1], size))
    fitted[:, 0] = np.log(np.maximum(totals, 0.5) / np.maximum(exposure.sum(axis=0), 1))
    for _ in range(_NEWTON_STEPS):
        expected = exposure.T * np.exp(np.minimum(fitted.astype(np.float32) @ design.T, 10))
        gradient = (counts.T - expected) @ design - ridge * fitted
        curvature = (expected @ products).reshape(-1, size, size) + (
            ridge[:, None] + 1e-6
        ) * np.eye(size)
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0] * (totals[:, None] > 0)
        fitted += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        if np.abs(step).max() < 1e-2:
            break
    return fitted
