"""Each unit's rate in each bin, from all the spikes."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.decoder.binned import BinnedData, observed_stretches
from snpf_dynamax.decoder.filters.base import MOMENTS_ALONE, KernelFilter
from snpf_dynamax.decoder.filters.hmm import HMMFilter
from snpf_dynamax.decoder.kernel import ByBin
from snpf_dynamax.decoder.lost_units import without_spans
from snpf_dynamax.decoder.models.average import ModelAverage, RatePool
from snpf_dynamax.decoder.models.base import FittedModel
from snpf_dynamax.decoder.models.graph import GraphModel
from snpf_dynamax.recordings.recording import Recording

MAX_RATES = 2**28  # a GiB
_BLOCK_BINS = 2048
_LOOK_AHEAD = 512  # bins; later spikes say nothing more of a state


def smoothed_log_rates(
    model: FittedModel, blocks: Iterable[TuningStats], dt: float, seed: int = 0
) -> ByBin:
    """``log E[rate | spikes]``, for consecutive blocks of bins."""
    if isinstance(model, GraphModel) and model.settings.backend == "graph":
        online = HMMFilter([model], dt, has_estimates=False)
    else:
        online = model.online_filter(dt, seed)  # type: ignore[assignment]
    if isinstance(online, KernelFilter):
        return np.concatenate([online.log_rates(x) for x in _smoothed(online, blocks)])
    return online.smoothed_log_rates(TuningStats.concatenate(list(blocks)))


def _smoothed(online: KernelFilter, blocks: Iterable[TuningStats]) -> Iterator[NDArray]:
    waiting = None
    for block in blocks:
        filtered = online.forward(block.counts.copy(), block.seconds.copy(), MOMENTS_ALONE)[0]
        if waiting is not None:
            yield online.backward(waiting, online.backward(filtered[:_LOOK_AHEAD], filtered[:0]))
        waiting = filtered
    assert waiting is not None
    yield online.backward(waiting, waiting[:0])


def predict_rates(
    average: ModelAverage, recording: Recording, seed: int
) -> Float[np.ndarray, "bins units"]:
    """The models' weighted geometric mean, in each observed bin."""
    width, names = average.bin_width, average.unit_names
    is_observed = recording._exposure(width).of_any_unit() > 0
    if is_observed.sum() * len(names) > MAX_RATES:
        raise ValueError(
            f"the rates of {is_observed.sum():,} bins are past the limit of 1 GiB; take a part at "
            "a time, with recording.between"
        )
    whole, parts = BinnedData.from_recording(recording, width, names, average.mark_reader()), []
    pool = average.rate_pool or RatePool(average.weights, np.zeros(0))
    for stretch in observed_stretches(is_observed, width):
        data, monitor = whole.select(stretch), HMMFilter([average.monitor], width, False)
        monitor.decode(data, MOMENTS_ALONE)
        data = without_spans(data, monitor.lost)
        starts = range(0, len(data.time), _BLOCK_BINS)
        logs = np.zeros((is_observed[stretch].sum(), len(names)), np.float32)
        logs[:, : len(pool.offsets)] = pool.offsets
        for model, weight in zip(average.models, pool.weights, strict=True):
            if weight > 0:
                blocks = (data.dense(slice(first, first + _BLOCK_BINS)) for first in starts)
                logs += (
                    weight * smoothed_log_rates(model, blocks, width, seed)[is_observed[stretch]]
                )
        parts.append(np.exp(logs))
    return np.concatenate(parts)
