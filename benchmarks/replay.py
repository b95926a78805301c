"""Replay on simulated sweeps and on a real recording: ``replay.py simulated | real FOLDER``."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import snpf_dynamax as sd

EVENTS, SECONDS, SPIKES, FRAME_RATE = 500, 0.15, 25, 30
W_MAZE = sd.Track(
    [[0, 100], [0, 0], [40, 0], [40, 100], [80, 0], [80, 100]],
    [[0, 1], [1, 2], [2, 3], [2, 4], [4, 5]],
)


class Arena(NamedTuple):
    """In centimetres. ``route`` gives the places at rising distances along a random way."""

    route: Callable[[NDArray, np.random.Generator], NDArray]
    num_units: int
    field_width: float
    run_seconds: float
    sweep_length: float


def _to_and_fro(distances: NDArray, rng: np.random.Generator) -> NDArray:
    is_sweep = distances[-1] < 200
    along = (
        distances + rng.uniform(0, 200 - distances[-1] if is_sweep else 200) + rng.choice([0, 200])
    )
    return np.abs((along[:, None] + 200) % 400 - 200)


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
    "track": Arena(_to_and_fro, 40, 10.0, 600, 120),
    "W maze": Arena(_through_the_maze, 60, 10.0, 900, 120),
    "open field": Arena(_curving, 100, 10.0, 1200, 100),
}


def simulate(arena: Arena, rng: np.random.Generator) -> tuple[sd.Recording, sd.Recording, NDArray]:
    """A run; a rest with a sweep at each odd second and its shuffle at the next; their paths."""
    clock = np.arange(arena.run_seconds * FRAME_RATE) / FRAME_RATE
    pace = 25 * (1 + 0.6 * np.sin(0.7 * clock) * np.sin(0.13 * clock))
    position = arena.route(np.cumsum(pace) / FRAME_RATE, rng)
    centres, peaks = rng.choice(position, arena.num_units), rng.uniform(5, 25, arena.num_units)

    def rates(places: NDArray) -> NDArray:
        squares = np.sum((places[:, None] - centres) ** 2, axis=2)
        return 0.1 + peaks * np.exp(-squares / (2 * arena.field_width**2))

    def spikes(expected: NDArray, seconds: float) -> tuple[NDArray, NDArray]:
        counts = rng.poisson(expected)
        steps, units = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
        return (steps + rng.random(len(steps))) * seconds, units

    times, units = spikes(rates(position) / FRAME_RATE, 1 / FRAME_RATE)
    run = sd.Recording(times - 0.5 / FRAME_RATE, units, clock, position, position_units="cm")
    paths, all_times, all_units = [], [], []
    for event in range(EVENTS):
        paths.append(arena.route(np.linspace(0, arena.sweep_length, 150), rng))
        expected = rates(paths[-1])
        times, units = spikes(SPIKES * expected / expected.sum(), SECONDS / 150)
        all_times += [times + 2 * event + 1, times + 2 * event + 2]
        all_units += [units, rng.permutation(units)]
    rest = sd.Recording(
        np.concatenate(all_times), np.concatenate(all_units), epochs=[[0, 2 * EVENTS + 1]]
    )
    return run, rest, np.array(paths)


def weighted_correlation(replay: sd.Replay, index: int, rng: np.random.Generator) -> float:
    """The usual test's p-value in 15 ms bins, with the same maps and shuffles of order."""
    decoder = replay._decoder
    spikes, rates = decoder.spikes_in(replay.start[index], replay.end[index]), decoder.places.rates
    bins = np.eye(10)[(spikes.offsets / 0.015).astype(int)]
    bins = bins[:, bins.any(axis=0)].T
    times, places = bins @ spikes.offsets / bins.sum(axis=1), decoder.places.points[:, 0]
    orders = np.vstack([spikes.units, rng.permuted(np.tile(spikes.units, (499, 1)), axis=1)])
    logs = bins @ np.log(rates)[orders] - 0.015 * rates.sum(axis=0)
    mass = np.exp(logs - logs.max(axis=2, keepdims=True))
    mass /= mass.sum(axis=2, keepdims=True)
    means, offsets = mass @ places, times - times.mean()
    variances = (mass @ places**2).mean(axis=1) - means.mean(axis=1) ** 2
    scores = np.abs(means @ offsets) / np.sqrt(variances)
    return float(np.mean(scores >= scores[0]))


def simulated(seed: int = 0) -> None:
    for name, arena in ARENAS.items():
        rng = np.random.default_rng(seed)
        run, rest, paths = simulate(arena, rng)
        decoder = sd.Decoder(progress=False).fit(run)
        start = time.perf_counter()
        replay = decoder.replay(
            rest, np.arange(1, 2 * EVENTS + 1)[:, None] + np.array([0, SECONDS])
        )
        seconds, is_found = time.perf_counter() - start, replay.p_value <= 0.05
        errors, agreements = [], []
        for index in np.flatnonzero(is_found[::2]):
            event = replay.event(2 * index)
            truth = paths[index, np.minimum(1e3 * (event.time - 2 * index - 1), 149).astype(int)]
            errors.append(np.linalg.norm(event.path - truth, axis=1).mean())
            agreements.append(
                np.sum((event.path - event.path.mean(axis=0)) * (truth - truth[::-1]))
            )
        print(
            f"{name}: found {is_found[::2].mean():.1%}, false alarms {is_found[1::2].mean():.1%}, "
            f"direction right {np.mean(np.array(agreements) > 0):.1%}, path within "
            f"{np.median(errors):.1f} cm, speed {np.median(replay.speed[::2]):.0f} cm/s of "
            f"{arena.sweep_length / SECONDS:.0f}; {len(replay)} events in {seconds:.0f} s"
        )
        for label, kinds in (("sweeps", replay.kind[::2]), ("shuffles", replay.kind[1::2])):
            print(f"  {label}:", *(f"{np.mean(kinds == x):.1%} {x};" for x in np.unique(kinds)))
        if name == "track":
            usual = (
                np.array([weighted_correlation(replay, x, rng) for x in range(len(replay))]) <= 0.05
            )
            print(
                f"  weighted correlation: {usual[::2].mean():.1%},",
                f"false alarms {usual[1::2].mean():.1%}",
            )


def real(folder: str) -> None:
    recording = sd.load_recording(Path(folder, "reward_track.npz"))
    theirs = np.loadtxt(Path(folder, "reward_track_bursts.csv"), delimiter=",", skiprows=1)
    decoder, rng = sd.Decoder(progress=False).fit(recording), np.random.default_rng(0)
    replay = decoder.replay(recording, theirs)
    print(f"Their bursts: {replay}; p <= 0.05 in {np.mean(replay.p_value <= 0.05):.0%}")
    print(f"The continuous move at {np.median(replay.speed[replay.kind == 'continuous']):.0f} cm/s")
    columns, shares = np.unique(recording.spike_units, return_inverse=True)[1], []
    for _ in range(10):
        swapped = sd.Recording(
            recording.spike_times, rng.permutation(recording.unit_names)[columns]
        )
        control = decoder.replay(swapped, theirs)
        shares.append([np.mean(control.kind == "continuous"), np.mean(control.p_value <= 0.05)])
    print(
        "With the maps shuffled: {:.1%} continuous; p <= 0.05 in {:.1%}".format(*np.mean(shares, 0))
    )
    ours = decoder.replay(recording)
    overlaps = (ours.start[:, None] < theirs[:, 1]) & (ours.end[:, None] > theirs[:, 0])
    print(
        f"Our bursts: {ours}. They overlap {overlaps.any(axis=0).sum()} of the {len(theirs)}, "
        f"and {overlaps.any(axis=1).sum()} of ours overlap one"
    )


if __name__ == "__main__":
    simulated() if sys.argv[1] == "simulated" else real(sys.argv[2])
