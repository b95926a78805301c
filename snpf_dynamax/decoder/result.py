"""A decoded path: its scores, its conversions and its file."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.archives import Format
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.intervals import share_inside, variances_of
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.records import from_arrays, to_arrays

_FORMAT = Format("result", version=1)


class Score(NamedTuple):
    """Distances from the tracked value at each bin's end, in the behaviour's units."""

    median_error: float
    rmse: float
    coverage: float
    """The share of bins and coordinates within 1.96 posterior standard deviations."""
    baseline_median_error: float
    """For always guessing the training mean."""
    baseline_rmse: float


@dataclass(frozen=True, kw_only=True)
class Decoded:
    """A decoded path. The leading columns of the state are the behaviour's, in its units.

    Attributes:
        time: Each bin's end.
        filtered_means: ``(bins, state_dim)``, from the spikes up to that time.
        filtered_covariances: ``(bins, state_dim, state_dim)``.
        training_mean: The behaviour's mean in training.
        period: A full turn in the behaviour's units, or 0 if it is no angle.
        unit_names: The units that the decoder uses.
        tracked: The behaviour, where the recording has any. NaN is untracked.
        smoothed_means: From all the spikes, if asked for.
        smoothed_covariances: Likewise.
    """

    time: NDArray
    filtered_means: NDArray
    filtered_covariances: NDArray
    training_mean: NDArray
    period: float
    unit_names: NDArray
    tracked: NDArray | None = None
    smoothed_means: NDArray | None = None
    smoothed_covariances: NDArray | None = None

    def estimate(self, smoothed: bool = False) -> tuple[NDArray, NDArray]:
        """The means and covariances of the behaviour's columns alone."""
        means = self.smoothed_means if smoothed else self.filtered_means
        covariances = self.smoothed_covariances if smoothed else self.filtered_covariances
        if means is None or covariances is None:
            raise ValueError("this result was not smoothed; pass smooth=True to predict")
        dim = len(self.training_mean)
        return means[:, :dim], covariances[:, :dim, :dim]

    def _from_tracked(self, estimate: NDArray) -> NDArray:
        if self.tracked is None or not np.isfinite(self.tracked).any():
            raise ValueError("the decoded bins have no tracked behaviour to compare with")
        errors = estimate - self.tracked
        return short_way(errors, self.period) if self.period else errors

    def errors(self, smoothed: bool = False) -> NDArray:
        """The estimate minus the tracked value, the short way round for an angle."""
        return self._from_tracked(self.estimate(smoothed)[0])

    def score(self, smoothed: bool = False) -> Score:
        """The errors over the tracked bins."""
        errors = self.errors(smoothed)

        def summary(errors: NDArray) -> tuple[float, float]:
            distances = np.linalg.norm(errors, axis=1)
            return float(np.nanmedian(distances)), float(np.sqrt(np.nanmean(distances**2)))

        known = np.isfinite(errors).all(axis=1)
        coverage = share_inside(errors[known], variances_of(self.estimate(smoothed)[1])[known])
        return Score(*summary(errors), coverage, *summary(self._from_tracked(self.training_mean)))

    def to_pandas(self) -> Any:
        """A frame indexed by time, with columns such as ``filtered_0`` and ``filtered_sd_0``."""
        groups = {} if self.tracked is None else {"tracked": self.tracked}
        for name in ("filtered", "smoothed")[: 1 + (self.smoothed_means is not None)]:
            means, covariances = self.estimate(name == "smoothed")
            groups |= {name: means, f"{name}_sd": np.sqrt(np.einsum("tii->ti", covariances))}
        columns = {f"{k}_{i}": x for k, values in groups.items() for i, x in enumerate(values.T)}
        pandas = require("pandas")
        return pandas.DataFrame(columns, index=pandas.Index(self.time, name="time"))

    def to_pynapple(self, smoothed: bool = False) -> Any:
        """The estimate of the behaviour as a ``TsdFrame``."""
        return require("pynapple").TsdFrame(t=self.time, d=self.estimate(smoothed)[0])

    def save(self, path: PathLike) -> None:
        """Write an ``.npz`` of the attributes, atomically and without pickle."""
        _FORMAT.write(path, to_arrays(self))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what ``save`` wrote."""
        return from_arrays(cls, _FORMAT.read(path))
