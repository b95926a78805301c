"""One model's pass over one stretch of counts."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np

from snpf_dynamax.core.exposure import ObservedCounts
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder.fitted import Member
from snpf_dynamax.decoder.two_filters import smooth_both_ways
from snpf_dynamax.inference import batches
from snpf_dynamax.inference.data import Data
from snpf_dynamax.inference.outputs import Keep

# A graph's smoother stores every bin's mass, about 0.5 GB for so many bins, so longer stretches are
# smoothed in pieces. The margins last minutes at usual bin widths, and seconds at the finest.
_MOST_SMOOTHED, _MARGIN = 2**17, 2**13


class Wanted(NamedTuple):
    smooth: bool
    mass: bool
    progress: bool


def run(member: Member, counts: ObservedCounts, wanted: Wanted, key: Key) -> Posterior:
    """In standard units. Only an exact pass on a graph gives mass."""
    model, settings = member.standard_model, member.settings
    if wanted.smooth and settings.encoder == "rate_maps" and settings.backend != "grid":
        return smooth_both_ways(model, counts, model.dynamics.arena.dim, key, wanted.progress)  # type: ignore[union-attr]
    is_exact = settings.backend == "graph"
    keep = Keep.posterior(smoothed=wanted.smooth, mass=wanted.mass and is_exact)
    keep = replace(keep, cross_covariances=False)
    system, backend = model._set_up(model.initialize()[0], None)

    def over(part: ObservedCounts, keep: Keep) -> Posterior:
        found = batches.posteriors(system, backend, keep, Data(part), key, None, wanted.progress)
        return cast(Posterior, found)

    bins = counts.shape[0]
    if not (is_exact and wanted.smooth and bins > _MOST_SMOOTHED):
        return over(counts, keep)
    pieces = []
    for first in range(0, bins, _MOST_SMOOTHED - 2 * _MARGIN):
        start = min(max(first - _MARGIN, 0), bins - _MOST_SMOOTHED)  # one length, one compilation
        found = over(counts[start : start + _MOST_SMOOTHED], keep)
        rows = slice(first - start, first - start + _MOST_SMOOTHED - 2 * _MARGIN)
        smoothed = found.smoothed_means, found.smoothed_covariances, found.smoothed_mass
        pieces.append(jax.tree.map(lambda values, rows=rows: np.array(values[rows]), smoothed))
    means, covariances, mass = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    causal = over(counts, replace(keep, smoothed=False))
    return causal._replace(
        smoothed_means=means, smoothed_covariances=covariances, smoothed_mass=mass
    )
