"""Replay, theta sweeps and sleep, on simulated cells and on real ones.

python benchmarks/replay.py simulated | mazes | theta [--seed N]
python benchmarks/replay.py real-theta | sleep FOLDER
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from place_cells import ARENAS, SWEEP_SECONDS, Cells, rest_of, theta_phase

import snpf_dynamax as sd
from snpf_dynamax.core.printing import format_table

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
            is_sweep = replay.kind[:EVENTS] == "continuous"
            speed = np.median(replay.speed[:EVENTS][is_sweep]) * SWEEP_SECONDS / arena.sweep_length
            noise = replay.p_value[EVENTS:] <= 0.05, replay.kind[EVENTS:] == "continuous"
            found = is_found.mean(), is_sweep.mean(), is_right[is_sweep].mean(), speed
            rows.append((f"{name}, {kind}", *found, *np.mean(noise, axis=1), seconds))
    header = "cells", "found", "continuous", "forward right", "speed"
    print(format_table((*header, "noise p", "noise continuous", "seconds"), rows))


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
    real_modes = {"real-theta": real_theta, "sleep": sleep}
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
