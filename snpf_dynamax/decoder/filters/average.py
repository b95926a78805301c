"""One filter for all the averaged models."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.filters.base import OnlineFilter, Posteriors, Request
from snpf_dynamax.decoder.filters.hmm import HMMFilter
from snpf_dynamax.decoder.kernel import ByBin
from snpf_dynamax.decoder.lost_units import without_spans
from snpf_dynamax.decoder.misfit import FitCheck
from snpf_dynamax.decoder.models.average import ModelAverage
from snpf_dynamax.decoder.models.graph import GraphModel

if TYPE_CHECKING:
    from snpf_dynamax.inference.stream import Stream


class AverageFilter:
    """The filters of all the averaged models. The graph models go first, and find the lost units.

    Attributes:
        graphs: Runs all the graph models or, with none, the monitor alone.
        filters: That one, and one for each other model.
        check: Widens the intervals where the spikes do not fit.
        weights, column_weights: The average's, in the order of the models' posteriors.
    """

    def __init__(self, average: ModelAverage, seed: int) -> None:
        is_graph = np.array([model.settings.backend == "graph" for model in average.models])
        order = np.argsort(~is_graph, kind="stable")
        self._order = order[average.column_weights[order].any(axis=1)]  # others only give rates
        self._num_graphs = int(is_graph[self._order].sum())
        self._dim = average.space.dim
        models = [average.models[index] for index in self._order]
        graphs = [model for model in models[: self._num_graphs] if isinstance(model, GraphModel)]
        others = [x.online_filter(average.bin_width, seed) for x in models[self._num_graphs :]]
        self.graphs = HMMFilter(graphs or [average.monitor], average.bin_width, bool(graphs))
        self.filters: list[OnlineFilter] = [self.graphs, *others]
        self.check = FitCheck(average.monitor, average.bin_width)
        self.weights = average.weights[self._order]
        self.column_weights = average.column_weights[self._order]

    def _joined(self, parts: Sequence[Posteriors]) -> Posteriors:
        return Posteriors.side_by_side(parts if self._num_graphs else parts[1:], self._dim)

    def update(self, counts: ByBin, seconds: ByBin) -> Posteriors:
        if len(self.filters) == 1:
            means, covariances, _, probs, _ = self.graphs.update(counts, seconds)
        else:
            parts = [each.update(counts, seconds) for each in self.filters]
            means, covariances, _, probs, _ = self._joined(parts)
        return Posteriors(means, covariances, None, probs, self.check.update(counts, seconds))

    def decode(self, data: BinnedData, request: Request) -> list[Posteriors]:
        """Return the causal posteriors and, if they were asked for, the smoothed ones."""
        own, *requests = self._requests(request)
        by_filter = [self.graphs.decode(data, own)]
        working = without_spans(data, self.graphs.lost)
        for other, asked in zip(self.filters[1:], requests, strict=True):
            by_filter.append(other.decode(working, asked))
        self.check.read(working)
        return self._finished(by_filter)

    def _finished(self, by_filter: list[list[Posteriors]]) -> list[Posteriors]:
        """Join the filters' posteriors of a whole pass, and give them the check's widening."""
        kinds = [self._joined(parts) for parts in zip(*by_filter, strict=True)]
        pairs = zip(kinds, self.check.widenings(), strict=False)
        return [kind._replace(widening=widening) for kind, widening in pairs]

    def _requests(self, request: Request) -> list[Request]:
        """Each filter's."""
        graph_weights, weights = np.split(self.weights, [self._num_graphs])
        own = request._replace(weights=graph_weights)
        others = [request._replace(weights=weight) for weight in weights[:, None]]
        return [own if graph_weights.any() else own._replace(places=None), *others]

    def arrays(self) -> dict[str, NDArray]:
        """The state, under its keys in a file."""
        return self.check.arrays() | {
            f"filter{number}.{key}": values
            for number, each in enumerate(self.filters)
            for key, values in each.arrays().items()
        }

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        for key, values in self.check.arrays().items():
            values[:] = arrays[key]
        for number, each in enumerate(self.filters):
            each.restore({key: arrays[f"filter{number}.{key}"] for key in each.arrays()})

    def resume_from(self, streams: "Sequence[Stream]") -> None:
        """From a dynamax stream for each model."""
        ordered = [streams[index] for index in self._order]
        self.graphs.resume_from(ordered[: self._num_graphs])
        for other, stream in zip(self.filters[1:], ordered[self._num_graphs :], strict=True):
            other.resume_from([stream])
