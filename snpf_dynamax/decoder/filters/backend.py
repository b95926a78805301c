"""A fitted model on one of the JAX backends."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import jax.random as jr
import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.backends.grid.grid_filter import GridFilter
from snpf_dynamax.core.code_space import make_room
from snpf_dynamax.core.exposure import SharedCounts
from snpf_dynamax.core.posterior import Posterior
from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.filters.base import MOMENTS_ALONE, OnlineFilter, Posteriors, Request
from snpf_dynamax.decoder.filters.two_filters import smooth_both_ways
from snpf_dynamax.decoder.kernel import ByBin
from snpf_dynamax.decoder.models.base import FittedModel
from snpf_dynamax.decoder.models.continuous import SwitchingModel
from snpf_dynamax.inference import batches, stream_file
from snpf_dynamax.inference.data import Data
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.stream import Stream
from snpf_dynamax.inference.stream_file import Snapshot


class BackendFilter(OnlineFilter):
    """For particles and grids. Its stream is made when it is first used."""

    def __init__(self, model: FittedModel, bin_width: float, seed: int) -> None:
        make_room()
        self._model = model
        self._ssm = model.to_ssm(bin_width, model.space.standard)
        self._key = jr.key(seed)
        self._coordinates = slice(-1 if isinstance(model, SwitchingModel) else None)  # no mode
        self._made_stream: Stream | None = None

    @property
    def stream(self) -> Stream:
        if self._made_stream is None:
            self._made_stream = self._ssm.stream(self._ssm.initialize()[0], key=self._key)
        return self._made_stream

    def update(self, counts: ByBin, seconds: ByBin) -> Posteriors:
        shares = np.minimum(seconds / np.float32(self._ssm.dt), 1)
        posterior = self.stream.update(SharedCounts(counts), exposure=shares)
        moments = self._moments(posterior.filtered_means, posterior.filtered_covariances)
        return MOMENTS_ALONE.from_gaussians(*moments)

    def _moments(self, means: object, covariances: object) -> tuple[NDArray, NDArray]:
        kept = self._coordinates
        return np.asarray(means)[:, kept], np.asarray(covariances)[:, kept, kept]

    def decode(self, data: BinnedData, request: Request) -> list[Posteriors]:
        system, backend = self._ssm._set_up(self._ssm.initialize()[0], None)
        nodes, places = None, request.places
        if isinstance(backend, GridFilter) and places is not None:
            nodes = np.asarray(backend.lattice.states(system)).T
            request = request._replace(places=None)
        is_reversible = self._model.settings.encoder == "rate_maps"
        if request.smooth and is_reversible and not isinstance(backend, GridFilter):
            dim = self._model.space.dim
            posterior = smooth_both_ways(self._ssm, data.emissions, dim, self._key)
        else:
            keep = Keep.posterior(smoothed=request.smooth, mass=nodes is not None)
            keep = replace(keep, cross_covariances=False)
            arguments = system, backend, keep, Data(data.emissions), self._key
            posterior = cast(Posterior, batches.posteriors(*arguments, None, False))
        request.report(len(data.time))
        kinds = [
            (posterior.filtered_means, posterior.filtered_covariances, posterior.filtered_mass),
            (posterior.smoothed_means, posterior.smoothed_covariances, posterior.smoothed_mass),
        ]
        results = []
        for means, covariances, mass in kinds[: 1 + request.smooth]:
            result = request.from_gaussians(*self._moments(means, covariances))
            if nodes is not None and places is not None:
                result = result._replace(
                    mass=places.mass(nodes, np.asarray(mass)) * float(request.weights[0])
                )
            results.append(result)
        return results

    def smoothed_log_rates(self, spikes: TuningStats) -> ByBin:
        posterior = self._ssm.smoother(
            self._ssm.initialize()[0],
            SharedCounts(spikes.counts),
            exposure=np.minimum(spikes.seconds / np.float32(self._ssm.dt), 1),
            key=self._key,
            keep_rates=True,
            progress=False,
        )
        return np.log(
            np.maximum(np.asarray(cast(Posterior, posterior).smoothed_rates, np.float32), 1e-30)
        )

    def arrays(self) -> dict[str, NDArray]:
        return stream_file.by_key(Snapshot(self.stream._carry, self.stream._last))

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.stream._carry, self.stream._last = stream_file.from_keys(self.stream._fresh, arrays)

    def resume_from(self, streams: Sequence[Stream]) -> None:
        (self._made_stream,) = streams
