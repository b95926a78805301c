"""The averaged models' filter, with maps that a learner replaces as it goes."""

from typing import cast

import numpy as np

from snpf_dynamax.decoder.adaptation.learner import Learner
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.filters.average import AverageFilter
from snpf_dynamax.decoder.filters.base import KernelFilter, Pass, Posteriors, Request
from snpf_dynamax.decoder.filters.gaussian import GaussianFilter
from snpf_dynamax.decoder.kernel import ByBin
from snpf_dynamax.decoder.lost_units import without_spans
from snpf_dynamax.decoder.models.continuous import LogLinearModel
from snpf_dynamax.decoder.models.graph import GraphModel


class AdaptingFilter(AverageFilter):
    def __init__(self, learner: Learner) -> None:
        super().__init__(learner.rule.anchor.average, seed=0)
        self.learner = learner
        self._models: object = None
        self._retune()

    def _retune(self) -> None:
        if self.learner.models is self._models:
            return
        monitor, *models = self._models = self.learner.models
        models = [models[index] for index in self._order]
        self._widening = self.learner.rule.anchor.widening(self.learner.adaptation)
        graphs = [model for model in models if isinstance(model, GraphModel)]
        self.graphs.retune(graphs or [cast(GraphModel, monitor)])
        self.check.retune(cast(GraphModel, monitor))
        linear = [model for model in models if isinstance(model, LogLinearModel)]
        for other, model in zip(self.filters[1:], linear, strict=True):
            cast(GaussianFilter, other).retune(model)

    def update(self, counts: ByBin, seconds: ByBin) -> Posteriors:
        parts = []
        while len(counts):
            room = self.learner.room
            self.learner.record(counts[:room], seconds[:room])
            parts.append(super().update(counts[:room], seconds[:room]))
            parts[-1].covariances[:] *= self._widening
            self._retune()
            counts, seconds = counts[room:], seconds[room:]
        return parts[0] if len(parts) == 1 else Posteriors.in_turn(parts)

    def decode(self, data: BinnedData, request: Request) -> list[Posteriors]:
        pairs = zip(self.filters, self._requests(request), strict=True)
        passes = [Pass(cast(KernelFilter, online), asked) for online, asked in pairs]
        widening = []
        for block in self.learner.read(data):
            widening.append(np.full((len(block.time), 1, 1), self._widening))
            known = len(self.graphs.lost)
            passes[0].extend(block)
            working = without_spans(block, self.graphs.lost[known:])
            for other in passes[1:]:
                other.extend(working)
            self.check.read(working)
            self._retune()
        kinds = self._finished([each.posteriors() for each in passes])
        return [x._replace(covariances=x.covariances * np.concatenate(widening)) for x in kinds]
