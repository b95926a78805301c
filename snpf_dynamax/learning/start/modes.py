"""Modes that start apart: stretches of a path, grouped by the linear step that suits each."""

import numpy as np
from jaxtyping import Float
from scipy import stats

from snpf_dynamax.learning.start.motion import Step

Path = Float[np.ndarray, "rows dim"]

_STRETCH, _FEWEST_ROWS = 0.5, 5  # seconds, and rows; a mode is taken to last about so long
_STARTS, _ROUNDS = 4, 8
_SHARED = 0.1  # of each mode's noise is that of all the steps, so that none collapses


def steps_by_mode(
    paths: list[Path], whole: Step, count: int, rows_in_a_second: float, rng: np.random.Generator
) -> list[Step]:
    """By k-means with the likelihood as its distance, the best of a few starts."""
    size = max(round(_STRETCH * rows_in_a_second), _FEWEST_ROWS)
    cuts = [x[first : first + size + 1] for x in paths for first in range(0, len(x) - size, size)]
    stretches = np.array([cut for cut in cuts if np.isfinite(cut).all()])
    if len(stretches) < 4 * count:
        return [whole] * count

    def fitted(is_own: np.ndarray) -> Step:
        own = Step.along(list(stretches[is_own]), periodic=False) if is_own.any() else None
        if own is None or is_own.sum() * size < 4 * len(whole.mean):
            return whole
        return own._replace(noise=(1 - _SHARED) * own.noise + _SHARED * whole.noise)

    def log_likelihoods(step: Step) -> Float[np.ndarray, " stretches"]:
        residuals = np.diff(stretches, axis=1) - (stretches[:, :-1] - step.mean) @ step.change.T
        density = stats.multivariate_normal(cov=step.noise, allow_singular=True)
        return density.logpdf(residuals).sum(axis=1)

    def search() -> tuple[float, list[Step]]:
        modes = rng.integers(count, size=len(stretches))
        for _ in range(_ROUNDS):
            steps = [fitted(modes == mode) for mode in range(count)]
            scores = np.array([log_likelihoods(step) for step in steps])
            modes = scores.argmax(axis=0)
        return scores.max(axis=0).sum(), steps

    return max((search() for _ in range(_STARTS)), key=lambda found: found[0])[1]
