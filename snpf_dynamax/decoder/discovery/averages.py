"""From what the searches found to an average of models, in coordinates that a user can read."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from snpf_dynamax.core.threads import few_threads
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.discovery.alignment import AlignmentError, Behaviour
from snpf_dynamax.decoder.discovery.coordinates import aligned, in_order
from snpf_dynamax.decoder.discovery.discrete import DiscreteStates
from snpf_dynamax.decoder.discovery.held_out import Split, level_offsets
from snpf_dynamax.decoder.models.average import RatePool
from snpf_dynamax.decoder.models.base import FittedModel

if TYPE_CHECKING:
    from snpf_dynamax.decoder.discovery.latent_search import Latents

_RECENT_SECONDS, _PRIOR_SPIKES = 100.0, 10.0
_MOST_DISCRETE_DIM = 8  # coordinates that are given for discrete states alone


class Weighted(NamedTuple):
    """The models of a discovered decoder, of which the first gives the coordinates.

    There is an ``alignment_error`` if the coordinates are those of tracked behaviour.
    """

    models: list[FittedModel]
    rate_pool: RatePool | None = None
    alignment_error: AlignmentError | None = None


def latent_models(
    found: Latents, split: Split, data: BinnedData, behaviour: Behaviour | None
) -> Weighted:
    """Each discrete state lies at the mean of the continuous coordinates while it lasts."""
    model, path = in_order(found.continuous, data.select(split.rows))
    error = None
    if behaviour is not None and behaviour.suits_latents(path.shape[1]):
        error = behaviour.error_of_latents(path)
        model, path = aligned(model, path, behaviour)
    space = model.space
    if found.share == 0:
        most = max(_MOST_DISCRETE_DIM, space.dim - space.num_latent)
        space = space.of_columns(list(range(min(space.dim, most))))
    graphs: list[FittedModel] = []
    for chain in found.chains:
        probs = DiscreteStates().steps(split.whole, split.dt, len(chain.rates)).expected(chain)[0]
        positions = probs.T @ path[:, : space.dim] / (probs.sum(axis=0)[:, None] + 1e-6)
        graphs.append(
            chain.as_model(space, positions, split.dt, found.chain_tempering, found.dispersion)
        )
    weights = np.r_[found.share, np.full(len(graphs), (1 - found.share) / len(graphs))]
    models = [model, *graphs] if found.share else graphs
    return Weighted(models, _pool(models, found.contrast * weights[-len(models) :], split), error)


def _pool(
    models: list[FittedModel], weights: Float[np.ndarray, " models"], split: Split
) -> RatePool:
    """Rates drift, so the units' levels are those of the last minutes, which come nearest."""
    recent = split.whole[-round(2 * _RECENT_SECONDS / split.dt) :]
    offsets = (1 - weights.sum()) * np.log(split.whole.mean_rates)
    with few_threads() as threads:
        by_model = threads.map(partial(split.log_rates, spikes=recent), models)
        logs = offsets + sum(weight * own for weight, own in zip(weights, by_model, strict=True))
    fading = np.exp(-split.dt * np.arange(len(logs))[::-1, None] / _RECENT_SECONDS)
    return RatePool(weights, offsets + level_offsets(recent * fading, logs, _PRIOR_SPIKES))
