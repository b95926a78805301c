"""Paths that the animal might have taken, made from the one that it took.

The tracked path alone is too thin to learn moves from: it never quite repeats itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage, signal, spatial

from snpf_dynamax.decoder.designs import Walls
from snpf_dynamax.decoder.track import Points, Track
from snpf_dynamax.decoder.training import Training

NO_FOLD = -1

_SHORTEST_STEP = 1 / 30  # seconds; in less, an animal seldom reaches another state
_SAMPLES_PER_STATE = 220  # enough to show its usual moves
_FEWEST_COPIES, _MOST_COPIES = 4, 48  # of a long path, and of a short one
_SHIFT_SECONDS, _SWERVE_SECONDS = 2.0, 0.7  # how long a copy's errors of place and velocity last
_PIECE_SECONDS = 2.0  # about as long as a run keeps its direction
_CELL, _REACH = 0.02, 0.04  # of the extent: about a head's width, and a body's
_FREE_SHARE_IF_GIVEN = 0.25  # enough to give states to places that were never visited


class Style(NamedTuple):
    """How far made-up paths stray from the tracked one, and what tells two states apart."""

    smoothing: float
    """Of the velocity, in seconds."""
    shift: float
    """The noise on position, as a share of the extent."""
    swerve: float
    """The noise on velocity, as a share of the usual speed."""
    speed_weight: float
    """The usual speed counts as this distance between states."""
    lead: float = 0.0
    """If not 0, the velocity so many seconds later counts too."""
    is_reversible: bool = True
    free_share: float = 0.0
    """Of the made-up paths, those that are set down anywhere and in any direction."""


STYLES = {
    # An animal that roams has not yet crossed every place in every direction.
    "learned": Style(0.25, 0.018, 0.15, 0.05, free_share=0.5),
    # Trained movements repeat closely, and the spikes that drive them come first.
    "rehearsed": Style(0.02, 0.01, 0.1, 0.15, lead=0.2, is_reversible=False),
}


class Paths(NamedTuple):
    """Samples, one step apart where ``goes_on`` says so."""

    position: Points
    velocity: Points
    later_velocity: Points
    is_real: Bool[np.ndarray, " count"]
    goes_on: Bool[np.ndarray, " count"]
    fold: Int[np.ndarray, " count"]
    """The block of training data that a sample gives away."""

    def rows(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(values[chosen] for values in self))


@dataclass(frozen=True)
class Ground:
    """Where the animal can be: within ``reach`` of some points, in standard units."""

    points: Points
    reach: float
    is_given: bool = False
    track: Track | None = None

    @classmethod
    def of(cls, training: Training, given: Walls | Track | None) -> Self:
        if isinstance(given, Track):
            return cls(given.points, 0.0, True, given)
        if isinstance(given, Walls):
            size = (given.high - given.low) / given.cells.shape
            return cls(given.middles(), float(np.linalg.norm(size)) / 2, True)
        path = training.path[training.tracked]
        if training.circular:
            return cls(np.arange(0, 2 * np.pi, _CELL)[:, None], np.inf)
        return cls(np.unique(np.round(path / _CELL), axis=0) * _CELL, _REACH)

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self.points)

    def holds(self, positions: Points) -> Bool[np.ndarray, " count"]:
        return np.isfinite(self._tree.query(positions, distance_upper_bound=self.reach)[0])

    def confine(self, positions: Points) -> Points:
        """Positions on ground that the user gave. Other ground has no sharp edge."""
        if self.track is not None:
            return self.track._project(positions)
        if not self.is_given:
            return positions
        distances, nearest = self._tree.query(positions)
        return np.where(distances[:, None] > self.reach, self.points[nearest], positions)


def step_bins(dt: float) -> int:
    """How many bins one move takes."""
    return max(int(_SHORTEST_STEP / dt + 0.01), 1)


def _velocity(training: Training, seconds: float) -> Points:
    """Smoothed evenly about each bin's end, and never across a gap."""
    steps = np.diff(training.path, axis=0, prepend=np.nan, append=np.nan) / training.dt
    seen = np.isfinite(steps)

    def blurred(values: Points) -> Points:
        return ndimage.gaussian_filter1d(values[1:] + values[:-1], seconds / training.dt, axis=0)

    return blurred(np.where(seen, steps, 0)) / np.maximum(blurred(seen.astype(float)), 1e-9)


def tracked_path(training: Training, style: Style) -> Paths:
    """A sample for each bin."""
    velocity = _velocity(training, style.smoothing)
    later = np.minimum(
        np.arange(len(velocity)) + round(style.lead / training.dt), len(velocity) - 1
    )
    later_velocity = np.where(training.tracked[later, None], velocity[later], velocity)
    fold = training.fold_of_bin
    is_real = training.tracked
    return Paths(np.nan_to_num(training.path), velocity, later_velocity, is_real, is_real, fold)


def usual_speed(path: Paths) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.sum(path.velocity[path.is_real] ** 2, axis=1)))) + 1e-9


def made_up_paths(
    training: Training,
    tracked: Paths,
    style: Style,
    ground: Ground,
    states: int,
    rng: np.random.Generator,
) -> Paths:
    """Noisy copies of the ``tracked`` path, and its movements set down anywhere on the ground."""
    stride = step_bins(training.dt)
    path, step = tracked.rows(np.s_[::stride]), stride * training.dt
    wanted = _SAMPLES_PER_STATE * states / path.is_real.sum()
    copies = int(np.clip(wanted, _FEWEST_COPIES, _MOST_COPIES))
    free_copies = round(copies * max(style.free_share, _FREE_SHARE_IF_GIVEN * ground.is_given))
    parts = [
        _reversed(path) if style.is_reversible and number % 2 else path
        for number in range(copies - free_copies)
    ]
    for _ in range(free_copies):
        if ground.track is None:
            parts.append(_scattered(path, round(_PIECE_SECONDS / step) + 2, ground, rng))
        else:
            parts.append(_along(ground.track, path, step, style, rng))
    parts = [part._replace(goes_on=part.goes_on & np.r_[part.is_real[1:], False]) for part in parts]
    joined = Paths(*map(np.concatenate, zip(*parts, strict=True)))
    joined = joined._replace(goes_on=joined.goes_on & joined.is_real).rows(joined.is_real)

    extent = 2.0 if training.circular else 1.0  # a circle's diameter, in radians
    shape = joined.position.shape
    shifts = style.shift * extent * _smooth_noise(shape, _SHIFT_SECONDS / step, rng)
    swerves = style.swerve * usual_speed(path) * _smooth_noise(shape, _SWERVE_SECONDS / step, rng)
    return joined._replace(
        position=ground.confine(joined.position + shifts),
        velocity=joined.velocity + swerves,
        later_velocity=joined.later_velocity + swerves,
    )


def _smooth_noise(shape: tuple[int, ...], steps: float, rng: np.random.Generator) -> Points:
    """Standard normal numbers that change over about so many steps."""
    window = signal.windows.gaussian(2 * int(3 * steps) + 1, steps)
    white = rng.standard_normal((shape[0] + len(window) - 1, shape[1]))
    return signal.oaconvolve(white, window[:, None] / np.linalg.norm(window), "valid", axes=0)


def _reversed(path: Paths) -> Paths:
    back = path.rows(np.s_[::-1])
    return back._replace(velocity=-back.velocity, later_velocity=-back.later_velocity)


def _scattered(path: Paths, length: int, ground: Ground, rng: np.random.Generator) -> Paths:
    """Pieces of the path, each turned at random and centred on a random place."""
    middles = rng.choice(np.flatnonzero(path.is_real), 1 + path.is_real.sum() // length)
    rows = middles[:, None] + np.arange(length) - length // 2
    pieces, dim = path.rows(rows % len(path.position)), path.position.shape[1]
    turns = np.linalg.qr(rng.standard_normal((len(rows), dim, dim)))[0]
    turns *= rng.choice([-1, 1], (len(rows), 1, dim))  # QR alone favours some directions
    places = rng.choice(ground.points, len(rows))[:, None]
    position = ((pieces.position - path.position[middles, None]) @ turns + places).reshape(-1, dim)
    is_real = pieces.is_real & (rows >= 0) & (rows < len(path.position))
    return Paths(
        position,
        (pieces.velocity @ turns).reshape(-1, dim),
        (pieces.later_velocity @ turns).reshape(-1, dim),
        is_real.ravel() & ground.holds(position),
        np.tile(np.arange(length) < length - 1, len(rows)),
        np.full(len(position), NO_FOLD),
    )


def _along(track: Track, path: Paths, step: float, style: Style, rng: np.random.Generator) -> Paths:
    """A random route, run at the path's own changing speed."""
    speeds = np.linalg.norm(path.velocity[path.is_real], axis=1)
    position = track._wander(np.cumsum(speeds) * step, rng)
    velocity = np.gradient(position, step, axis=0)
    velocity = ndimage.gaussian_filter1d(velocity, style.smoothing / step, axis=0)
    later_velocity = np.roll(velocity, -round(style.lead / step), axis=0)
    always = np.ones(len(position), bool)
    return Paths(position, velocity, later_velocity, always, always, np.full(len(always), NO_FOLD))
