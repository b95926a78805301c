"""Replay, theta sweeps and sleep, on simulated cells and on real ones.

python benchmarks/replay.py simulated | mazes | theta [--seed N]
python benchmarks/replay.py real | real-theta | sleep FOLDER
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from numpy.typing import NDArray
from place_cells import ARENAS, SWEEP_SECONDS, Cells, rest_of, theta_phase

import snpf_dynamax as sd
from snpf_dynamax.core.printing import format_table
from snpf_dynamax.decoder.place_maps import PlaceMaps

EVENTS = 500
# Whether the cells burst and prefer a direction, and the spikes of a sweep. Bursts hold two on
# average, so the last has as many bursts as the first has spikes.
KINDS = {"Poisson, 25": (False, 25), "bursting, 25": (True, 25), "bursting, 50": (True, 50)}


def fitted(run: sd.Recording, **options: bool) -> sd.Decoder:
    return sd.Decoder(progress=False, **options).fit(run)


def simulated(seed: int) -> None:
    """Sweeps, half of them reverse, and then as many events of eight random bursting cells."""
    rows = []
    for name, arena in ARENAS.items():
        for kind, (are_real, spikes) in KINDS.items():
            rng = np.random.default_rng(seed)
            cells = Cells.scattered(arena, are_real, rng)
            decoder, is_forward = fitted(cells.run(rng)), np.arange(EVENTS) % 2 == 0
            sweeps = [cells.sweep(spikes, forward, rng)[1:] for forward in is_forward]
            rest, events = rest_of(sweeps + [cells.noise(rng) for _ in range(EVENTS)])
            decoder.replay(rest, events[:1])  # loads the compiled kernel
            start = time.perf_counter()
            replay = decoder.replay(rest, events)
            seconds, is_found = time.perf_counter() - start, replay.p_value[:EVENTS] <= 0.05
            is_right = (replay.forward[:EVENTS] > 0.5) == is_forward
            speed = np.median(replay.speed[:EVENTS][is_found]) * SWEEP_SECONDS / arena.sweep_length
            noise = replay.p_value[EVENTS:] <= 0.05, replay.kind[EVENTS:] == "continuous"
            found = is_found.mean(), is_right[is_found].mean(), speed
            rows.append((f"{name}, {kind}", *found, *np.mean(noise, axis=1), seconds))
    header = "cells", "found", "forward right", "speed", "noise p", "noise continuous", "seconds"
    print(format_table(header, rows))


def mazes(seed: int) -> None:
    """The same cells with unrelated fields in two mazes of one shape."""
    for name, arena in ARENAS.items():
        rng = np.random.default_rng(seed)
        both = [Cells.scattered(arena, True, rng) for _ in range(2)]
        decoders, truth = [fitted(cells.run(rng)) for cells in both], np.arange(EVENTS) % 2
        sweeps = [both[maze].sweep(25, rng.random() < 0.5, rng)[1:] for maze in truth]
        rest, events = rest_of(sweeps)
        replays = [decoder.replay(rest, events, num_shuffles=19) for decoder in decoders]
        print(f"{name}: {np.mean(sd.which_maze(replays).argmax(axis=1) == truth):.1%} right")


def theta(seed: int) -> None:
    rows = []
    for name, arena in ARENAS.items():
        for are_real in (False, True):
            spans = []
            for planted in (30.0, 0.0):
                rng, clock = np.random.default_rng(seed), np.arange(0, arena.run_seconds, 0.004)
                run = Cells.scattered(arena, are_real, rng).run(rng, planted)
                decoder = fitted(run)
                given, own = decoder.sweeps(run, (clock, theta_phase(clock))), decoder.sweeps(run)
                spans += [given.mean.span, own.mean.span]
            rows.append((f"{name}, {'bursting' if are_real else 'Poisson'}", *spans))
    print(format_table(("cells", "30, phase given", "30, spikes", "0, given", "0, spikes"), rows))


def _relabelled(recording: sd.Recording, rng: np.random.Generator) -> sd.Recording:
    """Each unit under another's name, which permutes the maps."""
    names, columns = np.unique(recording.spike_units, return_inverse=True)
    units = rng.permutation(names)[columns]
    return sd.Recording(recording.spike_times, units, epochs=recording.epochs)


def _rotated(maps: PlaceMaps, rng: np.random.Generator) -> PlaceMaps:
    """Each map moved along its track, or turned and mirrored about the middle of its maze."""
    points, rates = maps.points - maps.points.mean(axis=0), []
    for own in maps.rates:
        if points.shape[1] == 1:
            rates.append(np.roll(own, rng.integers(len(own))))
        else:
            turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] * rng.choice([-1, 1], 2)
            rates.append(own[maps.space.nearest(points @ turn, points)[1]])
    return replace(maps, rates=np.array(rates))


def _shares(decoder: sd.Decoder, part: sd.Recording, events: NDArray | None, repeats: int) -> list:
    """Of the testable events, those at p <= 0.05 with true, permuted and rotated maps."""
    rng, true = np.random.default_rng(0), decoder.replay(part, events)
    maps, permuted, rotated = PlaceMaps.from_average(decoder._average), [], []
    for _ in range(repeats):
        permuted.append(decoder.replay(_relabelled(part, rng), true, num_shuffles=399))
        with mock.patch.object(PlaceMaps, "from_average", return_value=_rotated(maps, rng)):
            rotated.append(decoder.replay(part, true, num_shuffles=399))
    controls = [np.concatenate([x.p_value[x.testable] for x in xs]) for xs in (permuted, rotated)]
    counts = len(true), int(true.testable.sum()), int(np.sum(true.kind == "continuous"))
    return [*counts, true.control().true_maps, *(np.mean(p <= 0.05) for p in controls)]


def real(folder: Path) -> None:
    track = sd.load_recording(folder / "reward_track.npz")
    bursts = np.loadtxt(folder / "reward_track_bursts.csv", delimiter=",", skiprows=1)
    day, decoder = sd.load_recording(folder / "w_maze_day.npz"), fitted(track)
    rows = [("reward_track, listed", *_shares(decoder, track, bursts, 30))]
    rows.append(("reward_track, found", *_shares(decoder, track, None, 5)))
    first = fitted(day.restrict("run1"))
    for rest in ("rest1", "rest2", "rest3", "rest4"):
        rows.append((f"w_maze_day, {rest}", *_shares(first, day.restrict(rest), None, 10)))
    for name in ("linear_track", "w_maze_pixels", "open_field"):  # these set no constant
        other = sd.load_recording(folder / f"{name}.npz")
        rows.append((name, *_shares(fitted(other), other, None, 5)))
    header = "events", "all", "testable", "continuous", "true", "permuted", "rotated"
    print(format_table(header, rows))
    _real_mazes(day, first)
    _real_marks(folder / "diagonal_track_unsorted.npz")


def _real_marks(path: Path) -> None:
    """Each sorted neuron's spikes are moved in time, with their marks, so that none is in order."""
    recording, rng = sd.load_recording(path), np.random.default_rng(0)
    decoder, p_values = fitted(recording), []
    with np.load(path) as file:
        times, shanks, marks = file["spike_times"], file["spike_units"], file["marks"]
        neurons = np.unique([shanks, file["sorted_units"]], axis=1, return_inverse=True)[1]
    events = np.arange(1, np.ptp(times) - 1, 0.5)[:, None] + np.array([0, 0.2])
    for _ in range(2):
        moved = (times + rng.uniform(0, 1e4, neurons.max() + 1)[neurons]) % np.ptp(times)
        control = decoder.replay(sd.Recording(moved, shanks, marks=marks), events)
        p_values += control.p_value[control.testable].tolist()
    print(f"Unsorted, neurons moved: {np.mean(np.array(p_values) <= 0.05):.1%} of {len(p_values)}")


def _real_mazes(day: sd.Recording, first: sd.Decoder) -> None:
    """Three seconds of running, squeezed into an event, are of a known maze."""
    early, late = day.restrict("run3").split(0.6)
    second, events, truth = fitted(early), [], []
    for maze, run in enumerate([day.restrict("run2"), late]):
        starts, times, units = run.bin_times(3.0)[:-1], run.spike_times, run.spike_units
        travel = np.linalg.norm(np.diff(run.behaviour(3.0), axis=0), axis=1)
        for start in starts[travel > 30][:60]:
            rows = np.flatnonzero((times >= start) & (times < start + 3))[::4]
            events.append(((times[rows] - start) * SWEEP_SECONDS / 3, units[rows]))
            truth.append(maze)
    rest, spans = rest_of(events)
    chosen = sd.which_maze([x.replay(rest, spans) for x in (first, second)]).argmax(axis=1)
    print(f"Real runs as events: the right maze in {np.mean(chosen == truth):.0%} of {len(truth)}")


def real_theta(folder: Path) -> None:
    for name in ("linear_track", "diagonal_track", "reward_track", "w_maze", "metre_field"):
        run = sd.load_recording(folder / f"{name}.npz")
        print(name, fitted(run).sweeps(run))


def sleep(folder: Path) -> None:
    """Waking heading is sped up, with its spikes thinned to the same rate, to give a truth."""
    recording = sd.load_recording(folder / "A2929-200711.nwb", series="ry")
    train, test = recording.split(0.5)
    decoder, rng, rows = fitted(train, circular=True), np.random.default_rng(0), []
    for factor in (1, 4, 16):
        kept = rng.random(len(test.spike_times)) < 1 / factor
        spikes = test.spike_times[kept] / factor, test.spike_units[kept]
        quick = sd.Recording(*spikes, test.time / factor, test.position)
        result, usual = decoder.predict_sleep(quick, True), decoder.score(quick, True)
        errors = np.degrees([result.score(True).rmse, usual.rmse])
        rows.append((factor, result.sleep.speed, *errors, result.score(True).coverage))
    print(format_table(("times as fast", "speed", "RMSE", "predict's", "coverage"), rows))
    print("Real sleep:", decoder.predict_sleep(recording.restrict("sleep")).sleep)


def main() -> None:
    modes = {"simulated": simulated, "mazes": mazes, "theta": theta}
    real_modes = {"real": real, "real-theta": real_theta, "sleep": sleep}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=modes | real_modes)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    for category in (sd.exceptions.LostUnitWarning, sd.exceptions.UnitMismatchWarning):
        warnings.simplefilter("ignore", category)
    if args.mode in modes:
        modes[args.mode](args.seed)
    else:
        real_modes[args.mode](args.folder)


if __name__ == "__main__":
    main()
