"""Theta sweeps, and their mean."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray
from scipy import ndimage

from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.tables import write_csv

if TYPE_CHECKING:
    import pandas

PHASES = 24  # parts of a cycle. A mean takes three of them: an eighth
BLOCKS = 20  # of the running time, which are taken as independent
_RESAMPLES = 2000


def part_of_cycle(phase: NDArray) -> Int[np.ndarray, " steps"]:
    return np.minimum((phase + np.pi) / (2 * np.pi) * PHASES, PHASES - 1).astype(int)


class MeanSweep(NamedTuple):
    """The mean distance ahead of the animal in an eighth of the cycle around each of 24 phases.

    Attributes:
        phase: Radians.
        ahead: The mean there.
        standard_error: Of that mean less the whole cycle's, among 20 blocks of time.
        span: The largest of those means, less the smallest. Noise alone makes it positive.
        interval: For the true span, at 95% or more, by resampling the blocks. It starts at 0 if
            there may be no sweep.
    """

    phase: NDArray
    ahead: NDArray
    standard_error: NDArray
    span: float
    interval: tuple[float, float]

    def __repr__(self) -> str:
        return describe("MeanSweep", {"span": self.span, "interval": list(self.interval)})

    @classmethod
    def _from_steps(cls, phase: NDArray, ahead: NDArray) -> Self:
        is_known = np.isfinite(ahead)
        count = int(is_known.sum())
        cells = np.arange(count) * BLOCKS // count * PHASES + part_of_cycle(phase[is_known])
        sums, sizes = (
            np.bincount(cells, weights, BLOCKS * PHASES).reshape(BLOCKS, PHASES)
            for weights in (ahead[is_known], None)
        )
        sums, sizes = (ndimage.uniform_filter1d(x, 3, mode="wrap") for x in (sums, 1.0 * sizes))
        draws = np.random.default_rng(0).multinomial(BLOCKS, [1 / BLOCKS] * BLOCKS, _RESAMPLES)
        weights = np.vstack([np.ones(BLOCKS), draws])
        # A phase with no spike takes the whole cycle's mean.
        curves = (weights @ sums + 1e-6 * sums.sum() / sizes.sum()) / (weights @ sizes + 1e-6)
        errors = curves[1:] - curves[0]
        # The span errs by no more than the errors' own span.
        span, margin = float(np.ptp(curves[0])), float(np.quantile(np.ptp(errors, axis=1), 0.97))
        return cls(
            phase=(np.arange(PHASES) + 0.5) * 2 * np.pi / PHASES - np.pi,
            ahead=curves[0],
            standard_error=(errors - errors.mean(axis=1, keepdims=True)).std(axis=0),
            span=span,
            interval=(max(span - margin, 0.0), span + margin),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class ThetaSweeps:
    """What ``Decoder.sweeps`` found, every 5 ms and in the behaviour's units.

    Attributes:
        time: Seconds.
        phase: Radians from -π to π, or NaN. Unless you gave it, 0 is the peak of the LFP or of the
            population's firing.
        ahead: How far the coded place lies ahead of the animal along its way; behind is negative.
            It is NaN unless the animal runs, a tuned unit fires and the phase is known. One value
            is noisy, and their means are unbiased by the animal's own place.
        mean: The mean sweep, with its span.
        control: The same with the units shuffled among the spikes of each half second. That
            keeps the rhythm and the place, and no sweep.
        offsets: Distances ahead of the animal.
        density: ``(24, offsets)``: the mean posterior at each phase of ``mean``.
        unit: Of the distances, if the recording states one.

    Example:
        >>> import snpf_dynamax as sd
        >>> run = sd.scenarios.track_recording(theta_sweep=30.0)
        >>> sweeps = sd.Decoder(progress=False).fit(run).sweeps(run)
        >>> sweeps.mean.span > 15 > 3 > sweeps.control.span  # centimetres
        True
        >>> low, high = sweeps.mean.interval
        >>> 10 < low < high < 40
        True
        >>> sweeps.to_pandas().columns.tolist()
        ['time', 'phase', 'ahead']
    """

    time: NDArray
    phase: NDArray
    ahead: NDArray
    mean: MeanSweep
    control: MeanSweep
    offsets: NDArray
    density: NDArray
    unit: str

    def __repr__(self) -> str:
        shown = {"span": self.mean.span, "interval": list(self.mean.interval)}
        return describe("ThetaSweeps", shown | {"control_span": self.control.span})

    def _sentence(self) -> str:
        low, high = self.mean.interval
        unit = f" {self.unit}" if self.unit else ""
        return (
            f"The mean theta sweep spans {self.mean.span:.3g}{unit} (95% interval {low:.3g} to "
            f"{high:.3g}), and the control {self.control.span:.3g}."
        )

    def _columns(self) -> dict[str, NDArray]:
        return {"time": self.time, "phase": self.phase, "ahead": self.ahead}

    def to_pandas(self) -> "pandas.DataFrame":
        """Convert to a data frame.

        Returns:
            The columns ``time``, ``phase`` and ``ahead``.
        """
        return require("pandas").DataFrame(self._columns())

    def to_csv(self, path: PathLike) -> None:
        """Write the table of ``to_pandas``, atomically.

        Args:
            path: The file to write.
        """
        write_csv(path, self._columns())
