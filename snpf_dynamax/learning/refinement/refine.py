"""``refine_maps``: choosing how far to refine, on held-out spikes."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.core.keys import numpy_generator, typed_key
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.types import Key
from snpf_dynamax.inference.data import Counts, Data, PerBin
from snpf_dynamax.learning.refinement.alternation import Alternation, Rates, Tuning
from snpf_dynamax.learning.refinement.lattice import CELLS_ACROSS, Lattice
from snpf_dynamax.learning.start.tables import by_bin
from snpf_dynamax.models.arguments import check_positive
from snpf_dynamax.models.intensities.rate_maps import RateMaps

MAX_BINS, MAX_COUNTS = 500_000, 10**8  # each takes about 3 GB
_HELD_OUT, _BLOCK_SECONDS = 0.15, 1.0  # of each neuron; a block outlasts a burst
_WIDTHS = (0.012, 0.02, 0.03, 0.045, 0.07)
_GRIDS = {
    "deviation": (0.025, 0.04, 0.065, 0.1),
    "seconds": (0.1, 0.3, 1.0, 3.0, 10.0),
    "tempering": (0.5, 1.0, 2.0, 4.0),
    "width": _WIDTHS,
}


class RefinedMaps(NamedTuple):
    """What ``refine_maps`` returns.

    Attributes:
        intensity: The maps, for a model.
        states: ``(bins, dim)``: the mean of the position that the neurons code.
        rates: ``(bins, neurons)`` spikes per second, in masked bins too.
        bits: Each iteration's held-out bits a spike. The first is of maps at the tracked path.
        iteration: The best of those, which was kept.

    Example:
        >>> import snpf_dynamax as sd
        >>> recording = sd.scenarios.track_recording()
        >>> found = sd.refine_maps(recording.counts(0.1), recording.behaviour(0.1), 0.1)
        >>> found.states.shape, found.intensity.num_neurons
        ((1200, 1), 20)
    """

    intensity: RateMaps
    states: NDArray
    rates: NDArray
    bits: NDArray
    iteration: int

    def __repr__(self) -> str:
        return describe("RefinedMaps", self._asdict())


class _Sizes(NamedTuple):
    num_neurons: int
    input_dim: None = None
    mark_shape: None = None
    dtype: type = np.float32


def refine_maps(
    emissions: Counts,
    states: ArrayLike,
    dt: float,
    *,
    period: float = 0.0,
    mask: PerBin = None,
    exposure: PerBin = None,
    num_iters: int = 6,
    key: Key | None = None,
    progress: bool = True,
) -> RefinedMaps:
    """Fit rate maps, and the position that the neurons code, with the tracked path as a guide.

    That position is the tracked one plus an offset that wanders about zero. Smoothing the offset
    alternates with refitting the maps. Random blocks of each neuron are held out to choose the
    settings and the number of iterations, which are then run on all the spikes.

    Args:
        emissions: ``(bins, neurons)`` counts. NaN is missing.
        states: ``(bins, dim)`` tracked positions, in one or two dimensions. Where they are NaN, the
            spikes are not used and the path is interpolated.
        dt: The bin width in seconds.
        period: A full turn, if the position is one that wraps.
        mask, exposure, progress: As in ``model.filter``.
        num_iters: The most iterations to try.
        key: Of the held-out blocks.

    Returns:
        The maps, the refined path and its rates, and each iteration's score.

    Example:
        The tracker's clock is 0.3 s off, and the spikes make up for it.

        >>> import numpy as np, snpf_dynamax as sd
        >>> recording = sd.scenarios.track_recording()
        >>> late = np.roll(recording.behaviour(0.1), 3, axis=0)
        >>> found = sd.refine_maps(recording.counts(0.1), late, 0.1)
        >>> bool(found.bits[found.iteration] > found.bits[0] + 0.1)
        True

    References:
        George, Glaser, Stachenfeld, Barry and Clopath (2025), SIMPL: scalable and hassle-free
        optimisation of neural representations from behaviour.
    """
    check_positive("dt", dt)
    if num_iters < 1:
        raise ValueError(f"num_iters is {num_iters}; give 1 or more")
    trial = Data(emissions, None, mask, exposure).trial(_Sizes(np.shape(emissions)[-1]))  # type: ignore[arg-type]
    if len(trial) > MAX_BINS or np.prod(trial.counts.shape) > MAX_COUNTS:
        raise ValueError(
            f"emissions has shape {trial.counts.shape}, past the limit of {MAX_BINS:,} bins or "
            f"{MAX_COUNTS:,} counts; widen the bins, or refine a part"
        )
    path, is_tracked = _filled(states, len(trial), period)
    spikes = by_bin(trial, dt) * is_tracked[:, None]
    lattice = Lattice.around(path, period)
    is_held = _blocks(spikes.counts.shape, dt, typed_key(key))
    fitting = spikes * ~is_held
    held = spikes * is_held
    if min(fitting.counts.sum(), held.counts.sum()) == 0:
        raise ValueError("there are too few spikes in tracked bins to hold some out; give more")

    def bits(rates: Rates) -> float:
        gains = held.log_likelihood_ratio(rates, fitting.mean_rates)
        return float(gains.sum() / held.counts.sum() / np.log(2))

    with progress_bar(None, "Refining maps", progress, " fits") as bar:
        trial_run = Alternation(lattice, fitting, dt, bar.update)

        def scores(tuning: Tuning, count: int) -> list[float]:
            return [bits(each.rates) for each in islice(trial_run.rounds(tuning), count + 1)]

        start = max(map(Tuning, _WIDTHS), key=lambda tuning: scores(tuning, 0))
        tuning = _climb(start, lambda tuning: scores(tuning, 1)[1])
        history = scores(start, 0) + scores(tuning, num_iters)[1:]
        best = int(np.argmax(history))
        rounds = Alternation(lattice, spikes, dt, bar.update).rounds(tuning if best else start)
        chosen = next(islice(rounds, best, None))
    refined = path + lattice.size * chosen.mass @ lattice.offsets
    refined = refined % period if period else refined
    return RefinedMaps(
        lattice.intensity(chosen.maps), refined, chosen.rates, np.array(history), best
    )


def _climb(tuning: Tuning, score: Callable[[Tuning], float]) -> Tuning:
    """Coordinate search: along each grid in turn, while a neighbouring value is better."""
    score = cache(score)
    for name, grid in _GRIDS.items():
        while True:
            place = grid.index(getattr(tuning, name))
            near = [tuning._replace(**{name: x}) for x in grid[max(place - 1, 0) : place + 2]]
            if score(better := max(near, key=score)) <= score(tuning):
                break
            tuning = better
    return tuning


def _blocks(shape: tuple[int, ...], dt: float, key: Key) -> Bool[np.ndarray, "bins neurons"]:
    rng, length = numpy_generator(key), max(_BLOCK_SECONDS / dt, 1)
    blocks = (np.arange(shape[0])[:, None] / length + rng.random(shape[1])).astype(int)
    return np.take_along_axis(rng.random((blocks.max() + 1, shape[1])) < _HELD_OUT, blocks, axis=0)


def _filled(
    states: ArrayLike, bins: int, period: float
) -> tuple[Float[np.ndarray, "bins dim"], Bool[np.ndarray, " bins"]]:
    """The path with its gaps bridged, and which bins were tracked."""
    path = np.asarray(states, float)
    path = path[:, None] if path.ndim == 1 else path
    if path.shape not in [(bins, dim) for dim in ([1] if period else CELLS_ACROSS)]:
        raise ValueError(
            f"states has shape {path.shape}; give {bins} rows of one or two coordinates, "
            "or of one if it wraps"
        )
    if not 0 <= period < np.inf:
        raise ValueError(f"period is {period}; give the length of one turn, or 0")
    is_tracked = np.isfinite(path).all(axis=1)
    known, rows = path[is_tracked], np.flatnonzero(is_tracked)
    if len(known) == 0 or np.ptp(known, axis=0).max() == 0:
        raise ValueError("states never changes; give the tracked position of each bin")
    known = np.unwrap(known, period=period, axis=0) if period else known
    return np.column_stack([np.interp(np.arange(bins), rows, axis) for axis in known.T]), is_tracked
