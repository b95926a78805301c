"""Simulated place cells that burst and prefer a direction, running and at rest. In centimetres."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import snpf_dynamax as sd

SWEEP_SECONDS, SWEEP_STEPS, FRAME_RATE, THETA_HZ = 0.15, 150, 30, 8.0
W_MAZE = sd.Track(
    [[0, 100], [0, 0], [40, 0], [40, 100], [80, 0], [80, 100]],
    [[0, 1], [1, 2], [2, 3], [2, 4], [4, 5]],
)


class Arena(NamedTuple):
    """``route`` gives the places at rising distances along a random way."""

    route: Callable[[NDArray, np.random.Generator], NDArray]
    num_units: int
    run_seconds: float
    sweep_length: float


def _to_and_fro(distances: NDArray, rng: np.random.Generator) -> NDArray:
    is_sweep = distances[-1] < 200
    start = rng.uniform(0, 200 - distances[-1] if is_sweep else 200) + rng.choice([0, 200])
    return np.abs((distances[:, None] + start + 200) % 400 - 200)


def _through_the_maze(distances: NDArray, rng: np.random.Generator) -> NDArray:
    return W_MAZE._wander(distances + rng.uniform(0, 300), rng)


def _curving(distances: NDArray, rng: np.random.Generator) -> NDArray:
    """In a box of one metre, turning by about a radian in 40 cm and glancing off the walls."""
    steps = np.arange(distances[-1] + 2)
    turns = ndimage.gaussian_filter1d(rng.normal(0, 0.2, len(steps)), 15)
    free = np.cumsum(np.exp(1j * (np.cumsum(turns) + rng.uniform(0, 7))))
    axes = [np.interp(distances, steps, x + rng.uniform(0, 100)) for x in (free.real, free.imag)]
    return np.abs((np.column_stack(axes) + 100) % 200 - 100)


ARENAS = {
    "track": Arena(_to_and_fro, 40, 600, 120),
    "W maze": Arena(_through_the_maze, 60, 900, 120),
    "open field": Arena(_curving, 100, 1200, 100),
}


def _headings(path: NDArray) -> NDArray:
    steps = np.gradient(path, axis=0)
    return steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-12)


@dataclass(frozen=True)
class Cells:
    """Gaussian fields of 10 cm. A real cell fires 1 to 3 spikes at a time, 3 to 7 ms apart.

    Against its preferred heading, a real cell fires at a fifth of its rate. The others are Poisson,
    and prefer none.
    """

    arena: Arena
    centres: NDArray
    peaks: NDArray
    preferred: NDArray
    are_real: bool

    @classmethod
    def scattered(cls, arena: Arena, are_real: bool, rng: np.random.Generator) -> Self:
        path = arena.route(np.arange(20_000.0), rng)
        rows = rng.choice(len(path), arena.num_units)
        peaks = rng.uniform(5, 25, arena.num_units)
        return cls(arena, path[rows], peaks, _headings(path)[rows], are_real)

    def rates(self, places: NDArray, headings: NDArray) -> NDArray:
        squares = np.sum((places[:, None] - self.centres) ** 2, axis=2)
        gains = 0.6 + 0.4 * headings @ self.preferred.T if self.are_real else 1
        return 0.1 + gains * self.peaks * np.exp(-squares / (2 * 10.0**2))

    def spikes(
        self, expected: NDArray, step: float, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Times and units, with the ``expected`` number in each step."""
        counts = rng.poisson(expected / 2 if self.are_real else expected)
        steps, units = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
        times = (steps + rng.random(len(steps))) * step
        return in_bursts(times, units, 3, rng) if self.are_real else (times, units)

    def run(self, rng: np.random.Generator, theta_sweep: float | None = None) -> sd.Recording:
        """With ``theta_sweep``, rates follow the rhythm, and each cycle sweeps so far."""
        step = 1 / FRAME_RATE if theta_sweep is None else 0.005
        clock = np.arange(0, self.arena.run_seconds, step)
        covered = np.cumsum(25 * (1 + 0.6 * np.sin(0.7 * clock) * np.sin(0.13 * clock))) * step
        marks = np.arange(0, covered[-1] + 100, 0.25)
        way = self.arena.route(marks, rng)
        headings, gains, ahead = _headings(way), np.ones(len(clock)), np.zeros(len(clock))
        if theta_sweep is not None:
            phase = theta_phase(clock)
            gains, ahead = 1 + 0.6 * np.cos(phase), theta_sweep * phase / (2 * np.pi)
        coded = np.searchsorted(marks, covered + ahead + 50)
        rates = [self.rates(way[x], headings[x]) for x in np.array_split(coded, 50)]
        times, units = self.spikes(step * gains[:, None] * np.concatenate(rates), step, rng)
        frames = np.arange(0, clock[-1], 1 / FRAME_RATE)
        position = way[np.searchsorted(marks, np.interp(frames, clock, covered) + 50)]
        return sd.Recording(times - step / 2, units, frames, position, position_units="cm")

    def sweep(
        self, spikes: float, is_forward: bool, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Its path, and its spikes' seconds and units."""
        path = self.arena.route(np.linspace(0, self.arena.sweep_length, SWEEP_STEPS), rng)
        rates = self.rates(path, _headings(path) * (1 if is_forward else -1))
        return path, *self.spikes(spikes * rates / rates.sum(), SWEEP_SECONDS / SWEEP_STEPS, rng)

    def noise(self, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Eight random cells, each with a burst of 1 to 4 spikes."""
        units = rng.choice(len(self.peaks), 8, replace=False)
        return in_bursts(rng.uniform(0, SWEEP_SECONDS - 0.02, 8), units, 4, rng)


def theta_phase(times: NDArray) -> NDArray:
    """From -π to π, at a frequency that wanders."""
    turns = THETA_HZ * times + 0.6 * np.sin(0.9 * times) + 0.9 * np.sin(0.37 * times)
    return (turns % 1 - 0.5) * 2 * np.pi


def in_bursts(
    times: NDArray, units: NDArray, most: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    delays = np.cumsum(rng.uniform(0.003, 0.007, (len(times), most)), axis=1)
    is_fired = np.arange(most) < rng.integers(1, most + 1, (len(times), 1))
    return (times[:, None] + delays - delays[:, :1])[is_fired], np.repeat(units, is_fired.sum(1))


def rest_of(events: list[tuple[NDArray, NDArray]]) -> tuple[sd.Recording, NDArray]:
    """A recording with an event at each whole second, and their spans."""
    starts = np.arange(1.0, len(events) + 1)
    times = np.concatenate([start + x[0] for start, x in zip(starts, events, strict=True)])
    units = np.concatenate([x[1] for x in events])
    rest = sd.Recording(times, units, epochs=[[0, len(events) + 1]])
    return rest, starts[:, None] + np.array([0, SWEEP_SECONDS])
