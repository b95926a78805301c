"""The filter and smoother of a log-linear model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.decoder import kernel
from snpf_dynamax.decoder.filters.base import KernelFilter, Posteriors, Request
from snpf_dynamax.decoder.kernel import MAX_LOG_RATE, ByBin

if TYPE_CHECKING:
    from snpf_dynamax.decoder.models.continuous import LogLinearModel
    from snpf_dynamax.inference.stream import Stream


class GaussianFilter(KernelFilter):
    """The assumed density filter and its smoother, for log-linear rates and linear motion."""

    def __init__(self, model: "LogLinearModel", dt: float) -> None:
        motion = model.motion
        transition = np.eye(len(model.mean)) + dt * motion.weights
        dynamics = transition, dt * motion.bias, dt * motion.sigma @ motion.sigma.T
        arrays = *dynamics, model.weights, model.biases, model.tempering
        self._system = kernel.LinearSystem(*(np.array(x, float, order="C") for x in arrays))
        self._predicted = np.array([model.mean, *model.covariance], float)
        self.numbers_per_bin = self._predicted.size

    def retune(self, model: "LogLinearModel") -> None:
        """Go on with other rates."""
        self._system.weights[:] = model.weights
        self._system.biases[:] = model.biases
        self._system.tempering[:] = model.tempering

    def forward(
        self, counts: ByBin, seconds: ByBin, request: Request
    ) -> tuple[NDArray, Posteriors]:
        filtered, self._predicted = kernel.gaussian_forward(
            self._system, self._predicted, counts, seconds
        )
        return filtered, self.summarize(filtered, request)

    def backward(self, filtered: NDArray, following: NDArray) -> NDArray:
        return kernel.gaussian_backward(self._system, filtered, following)

    def summarize(self, distributions: NDArray, request: Request) -> Posteriors:
        return request.from_gaussians(distributions[:, 0], distributions[:, 1:])

    def log_rates(self, distributions: NDArray) -> ByBin:
        weights = self._system.weights
        variances = np.sum(distributions[:, 1:] @ weights.T * weights.T, axis=1)
        logs = distributions[:, 0] @ weights.T + self._system.biases + variances / 2
        return np.minimum(logs, MAX_LOG_RATE).astype(np.float32)

    def arrays(self) -> dict[str, NDArray]:
        return {"predicted": self._predicted}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self._predicted = np.ascontiguousarray(arrays["predicted"])

    def resume_from(self, streams: "Sequence[Stream]") -> None:
        (stream,) = streams
        if stream.num_bins:
            filtered = np.vstack(stream._carry.state, dtype=float)
            self._predicted = kernel.linear_prediction(self._system, filtered)
