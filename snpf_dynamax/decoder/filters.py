"""Filters that carry a model's posterior from bin to bin, on the compiled kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core import spans
from snpf_dynamax.core.error_bars import variances_of
from snpf_dynamax.decoder import kernel
from snpf_dynamax.decoder.binned import BinnedData
from snpf_dynamax.decoder.kernel import ByBin, Covariances, Means
from snpf_dynamax.decoder.lost_units import LIMITS, LostSpans
from snpf_dynamax.decoder.places import Mass, Places

if TYPE_CHECKING:
    from snpf_dynamax.decoder.models.continuous import LogLinearModel
    from snpf_dynamax.decoder.models.graph import GraphModel
    from snpf_dynamax.inference.stream import Stream

_BLOCK_NUMBERS = 2**20  # in the counts or the posteriors of one call of the kernel
# The smoother keeps this much of the filter's output. Past it, all but the latest quarter is
# smoothed and let go. That quarter lasts minutes at usual bin widths, and seconds at the finest.
_SMOOTHER_BYTES = 2**27


class Posteriors(NamedTuple):
    """Several models' posteriors for the same bins, in standard units."""

    means: Means
    covariances: Covariances
    mass: Mass | None = None
    """On places, summed over the models with their weights."""

    @classmethod
    def in_turn(cls, parts: Sequence[Self]) -> Self:
        """Consecutive bins, joined."""
        means, covariances, masses = zip(*parts, strict=True)
        mass = None if masses[0] is None else np.concatenate(masses)
        return cls(np.concatenate(means, axis=1), np.concatenate(covariances, axis=1), mass)

    @classmethod
    def side_by_side(cls, parts: Sequence[Self], dim: int) -> Self:
        """Other models, in the positions and velocities that all of them have."""
        if len(parts) == 1:
            return parts[0]
        shared = min(2 * dim, *(part.state_dim for part in parts))
        means = np.concatenate([part.means[..., :shared] for part in parts])
        covariances = np.concatenate([part.covariances[..., :shared, :shared] for part in parts])
        masses = [part.mass for part in parts if part.mass is not None]
        return cls(means, covariances, sum(masses[1:], masses[0]) if masses else None)

    @property
    def state_dim(self) -> int:
        return self.means.shape[-1]

    def select(self, bins: NDArray) -> Self:
        mass = None if self.mass is None else self.mass[bins]
        return type(self)(self.means.take(bins, axis=1), self.covariances.take(bins, axis=1), mass)


class Request(NamedTuple):
    """What a pass should give.

    Attributes:
        smooth: The smoothed posteriors too.
        places: Where to give the mass, if anywhere.
        weights: Each model's share of that mass.
        state_dim: The most coordinates to keep.
        report: Called with each number of bins that is done.
    """

    smooth: bool = False
    places: Places | None = None
    weights: Float[np.ndarray, " models"] = np.ones(1)
    state_dim: int | None = None
    report: Callable[[int], object] = int

    def from_gaussians(self, means: NDArray, covariances: NDArray) -> Posteriors:
        """Of one model that gives only moments."""
        kept = slice(self.state_dim)
        mass = None
        if self.places is not None:
            dim = self.places.points.shape[1]
            mass = self.places.gaussians(means[:, :dim], variances_of(covariances)[:, :dim])
            mass *= self.weights[0]
        covariances = np.array(covariances[None, :, kept, kept], float)
        return Posteriors(np.array(means[None, :, kept], float), covariances, mass)


class OnlineFilter(ABC):
    """A filter for one model or several, with its state."""

    @abstractmethod
    def update(self, counts: ByBin, seconds: ByBin) -> Posteriors:
        """Filter the next bins."""

    @abstractmethod
    def decode(self, data: BinnedData, request: Request) -> list[Posteriors]:
        """From the start: the causal posteriors and, if they were asked for, the smoothed ones."""

    @abstractmethod
    def arrays(self) -> dict[str, NDArray]:
        """The state, under its keys in a file."""

    @abstractmethod
    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        """Undo ``arrays``."""

    @abstractmethod
    def resume_from(self, streams: "Sequence[Stream]") -> None:
        """Take over from dynamax streams of its models, which 0.2.0 saved."""


class _KernelFilter(OnlineFilter):
    numbers_per_bin: int

    @abstractmethod
    def forward(self, counts: ByBin, seconds: ByBin) -> NDArray:
        """The filtered distributions, with a row for each bin."""

    @abstractmethod
    def backward(self, filtered: NDArray, following: NDArray) -> NDArray:
        """The smoothed ones, given those of any bins that follow."""

    @abstractmethod
    def summarize(self, distributions: NDArray, request: Request) -> Posteriors: ...

    def _forward_block(self, block: BinnedData) -> NDArray:
        dense = block.dense()
        return self.forward(dense.counts, dense.seconds)

    def update(self, counts: ByBin, seconds: ByBin) -> Posteriors:
        return self.summarize(self.forward(counts, seconds), _MOMENTS_ALONE)

    def decode(self, data: BinnedData, request: Request) -> list[Posteriors]:
        size = max(_BLOCK_NUMBERS // max(self.numbers_per_bin, data.counts.shape[1]), 1)
        causal: list[Posteriors] = []
        smoothed: list[Posteriors] = []
        waiting: list[NDArray] = []
        for first in range(0, len(data.time), size):
            filtered = self._forward_block(data.select(slice(first, first + size)))
            causal.append(self.summarize(filtered, request))
            request.report(len(filtered))
            if request.smooth:
                waiting.append(filtered)
            if len(waiting) * filtered.nbytes > _SMOOTHER_BYTES:
                done = 3 * len(waiting) // 4
                smoothed += self._smoothed(waiting, request)[:done]
                del waiting[:done]
        smoothed += self._smoothed(waiting, request)
        return [Posteriors.in_turn(parts) for parts in (causal, smoothed) if parts]

    def _smoothed(self, blocks: list[NDArray], request: Request) -> list[Posteriors]:
        parts = []
        following = None
        for filtered in reversed(blocks):
            following = self.backward(filtered, filtered[:0] if following is None else following)
            parts.append(self.summarize(following, request))
        return parts[::-1]


_MOMENTS_ALONE = Request()


def make_chains(
    matrices: Sequence[sparse.sparray], restart_probs: NDArray, occupancy: NDArray
) -> kernel.Chains:
    """Of transition matrices that leave out the restarts."""
    entries = sparse.block_diag(matrices, "coo")
    # By diagonals, so that no move waits for the one before to write the same state.
    order = np.lexsort((entries.row, entries.col.astype(int) - entries.row))
    order = order[entries.data[order] > 0]
    return kernel.Chains(
        starts=np.cumsum([0, *(matrix.shape[0] for matrix in matrices)]),
        sources=entries.row[order].astype(np.uint32),
        targets=entries.col[order].astype(np.uint32),
        probs=entries.data[order].astype(np.float32),
        restart_probs=restart_probs.astype(np.float32),
        occupancy=occupancy.astype(np.float32),
    )


class HMMFilter(_KernelFilter):
    """The forward-backward algorithm, for all the graph models in one step.

    The first model's posterior also decides which units are lost. ``decode`` lists when, in ``lost``.
    """

    def __init__(self, models: "Sequence[GraphModel]", dt: float, drops_lost: bool = True) -> None:
        self._models = models
        matrices, restart_probs = [], []
        for model in models:
            restart = -np.expm1(-model.jump_rate * dt)
            pace = min(dt / model.step, 1)  # a shorter bin has that share of a move's probability
            staying = (1 - pace) * sparse.eye_array(len(model.nodes))
            matrices.append((1 - restart) * (pace * model.transition_matrix + staying))
            restart_probs.append(np.full(len(model.nodes), restart))
        occupancy = np.concatenate([model.occupancy for model in models])
        self._chains = make_chains(matrices, np.concatenate(restart_probs), occupancy)

        rates = np.maximum(np.hstack([model.rates for model in models]), 1e-30).astype(np.float32)
        units, self.numbers_per_bin = rates.shape
        memories = [[model.drift_memory] * units + [model.shared_memory] for model in models]
        self._emissions = kernel.Emissions(
            rates=np.ascontiguousarray(rates.T),
            log_rates=np.ascontiguousarray(np.log(rates)),
            tempering=np.array([model.tempering for model in models], float),
            inverse_dispersion=np.array([model.inverse_dispersion for model in models], float),
            gain_variances=np.array([np.r_[model.drift, model.shared] for model in models], float),
            gain_decays=np.exp(-dt / np.array(memories)),
            longest_silence=LIMITS.as_array(units) * (1 if drops_lost else np.inf),
        )
        self._state = kernel.FilterState(
            predicted_probs=self._chains.occupancy + np.float32(kernel.FLOOR),
            recent_counts=np.zeros((len(models), units + 1)),
            recent_expected=np.zeros((len(models), units + 1)),
            silence=np.zeros((2, units + 1)),
        )
        nodes = np.vstack([model.nodes for model in models]).T
        self._nodes = np.array([nodes, np.sin(nodes), np.cos(nodes)], np.float32, order="C")
        self._is_angle = (models[0].space.axes(len(nodes))[2] > 0).astype(int)
        self._projection: Mass | None = None
        self.lost: list[LostSpans] = []

    def forward(self, counts: ByBin, seconds: ByBin) -> NDArray:
        return kernel.forward(self._chains, self._emissions, self._state, counts, seconds)

    def backward(self, filtered: NDArray, following: NDArray) -> NDArray:
        return kernel.backward(self._chains, filtered, following)

    def summarize(self, distributions: NDArray, request: Request) -> Posteriors:
        starts = self._chains.starts
        means, covariances = kernel.moments(distributions, starts, self._nodes, self._is_angle)
        if request.places is None:
            return Posteriors(means, covariances)
        if self._projection is None:
            positions = np.vstack([model.positions for model in self._models])
            self._projection = request.places.gaussians(positions, np.zeros_like(positions))
            self._projection *= np.repeat(request.weights, np.diff(starts))[:, None]
        # Products of the faintest probabilities would be subnormal, and slow.
        mass = (distributions * (distributions > 1e-20)) @ self._projection
        return Posteriors(means, covariances, mass)

    def _forward_block(self, block: BinnedData) -> NDArray:
        dense = block.dense()
        was_observed = dense.seconds > 0
        filtered = self.forward(dense.counts, dense.seconds)
        is_lost = was_observed & (dense.seconds == 0)
        edges = np.r_[block.exposure.starts, block.time[-1]]
        for unit in np.flatnonzero(is_lost.any(axis=0)).tolist():
            self.lost.append(LostSpans(unit, edges[spans.runs(is_lost[:, unit])]))
        return filtered

    def arrays(self) -> dict[str, NDArray]:
        keys = "predicted_probs", "recent_counts", "recent_expected", "silence"
        return dict(zip(keys, self._state, strict=True))

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        for key, values in self.arrays().items():
            values[:] = arrays[key]

    def resume_from(self, streams: "Sequence[Stream]") -> None:
        if not streams or streams[0].num_bins == 0:
            return
        filtered = np.concatenate([stream._carry.state for stream in streams], dtype=np.float32)
        kernel.predict(self._chains, filtered, self._state.predicted_probs)
        histories = np.array([stream._carry.history for stream in streams])
        self._state.recent_counts[:] = histories[:, 0]
        self._state.recent_expected[:] = histories[:, 1]


class GaussianFilter(_KernelFilter):
    """The assumed density filter and its smoother, for log-linear rates and linear motion."""

    def __init__(self, model: "LogLinearModel", dt: float) -> None:
        motion = model.motion
        transition = np.eye(len(model.mean)) + dt * motion.weights
        dynamics = transition, dt * motion.bias, dt * motion.sigma @ motion.sigma.T
        arrays = *dynamics, model.weights, model.biases, model.tempering
        self._system = kernel.LinearSystem(*(np.array(x, float, order="C") for x in arrays))
        self._predicted = np.array([model.mean, *model.covariance], float)
        self.numbers_per_bin = self._predicted.size

    def forward(self, counts: ByBin, seconds: ByBin) -> NDArray:
        filtered, self._predicted = kernel.gaussian_forward(
            self._system, self._predicted, counts, seconds
        )
        return filtered

    def backward(self, filtered: NDArray, following: NDArray) -> NDArray:
        return kernel.gaussian_backward(self._system, filtered, following)

    def summarize(self, distributions: NDArray, request: Request) -> Posteriors:
        return request.from_gaussians(distributions[:, 0], distributions[:, 1:])

    def arrays(self) -> dict[str, NDArray]:
        return {"predicted": self._predicted}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self._predicted = np.ascontiguousarray(arrays["predicted"])

    def resume_from(self, streams: "Sequence[Stream]") -> None:
        (stream,) = streams
        if stream.num_bins:
            filtered = np.vstack(stream._carry.state, dtype=float)
            self._predicted = kernel.linear_prediction(self._system, filtered)
