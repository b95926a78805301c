"""Time and memory to read and bin a long recording of many units and trials.

    python benchmarks/reading.py

Each size runs in a process of its own, so that its peak memory is its own.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import snpf_dynamax as sd
from snpf_dynamax.core.printing import format_table

UNITS, RATE, TRIALS_PER_HOUR, BIN_WIDTH = 1000, 3.0, 2500, 1 / 30


def simulate(path: Path, hours: float) -> None:
    rng, seconds = np.random.default_rng(0), 3600 * hours
    starts = np.linspace(0, seconds, round(TRIALS_PER_HOUR * hours), endpoint=False)
    trials = np.c_[starts, starts + rng.uniform(0.8, 1.3, len(starts))]
    count, frames = round(UNITS * RATE * seconds), np.arange(0, seconds, BIN_WIDTH)
    np.savez(
        path,
        spike_times=np.sort(rng.uniform(0, seconds, count)),
        spike_units=rng.integers(UNITS, size=count, dtype=np.int32),
        time=frames,
        position=np.sin(np.outer(frames, [0.3, 0.47])),
        epochs=trials,
    )


def measure(path: Path) -> tuple[int, float, float]:
    began = time.perf_counter()
    recording = sd.load_recording(path)
    counts = recording.counts(BIN_WIDTH)
    recording.behaviour(BIN_WIDTH)
    seconds = time.perf_counter() - began
    return int(counts.sum()), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    rows = []
    fresh = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with TemporaryDirectory() as folder, fresh:
        for hours in (0.5, 1.0, 2.0):
            path = Path(folder, "recording.npz")
            fresh.submit(simulate, path, hours).result()
            trials = round(TRIALS_PER_HOUR * hours)
            rows.append((hours, trials, *fresh.submit(measure, path).result()))
    print(format_table(("hours", "trials", "spikes binned", "seconds", "peak GiB"), rows))


if __name__ == "__main__":
    main()
