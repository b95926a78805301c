"""The clusterless decoder: ``marks.py overlap | hour | real FOLDER``."""

import resource
import sys
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import snpf_dynamax as sd

NOISE = 20.0  # microvolts on each of four wires


def with_marks(
    cells: sd.Recording, tetrodes: int, spacing: float, rng: np.random.Generator
) -> tuple[sd.Recording, NDArray, NDArray]:
    """The cells on random tetrodes, with each one's tetrode and mean marks."""
    units, count = cells.spike_units.astype(int), len(cells.unit_names)
    tetrode_of, means = rng.permutation(count) % tetrodes, rng.normal(100, spacing, (count, 4))
    marks = rng.normal(means[units], NOISE)
    unsorted = sd.Recording(
        cells.spike_times, tetrode_of[units], cells.time, cells.position, marks=marks
    )
    return unsorted, tetrode_of, means


def score(recording: sd.Recording, seed: int = 0) -> sd.Score:
    train, test = recording.split(0.6)
    return sd.Decoder(seed=seed, progress=False).fit(train).score(test)


def overlap() -> None:
    """The best hard sorting is Bayes' rule with the true clusters."""
    for spacing in (0.7 * NOISE, NOISE, 1.5 * NOISE):
        rows = []
        for seed in range(10, 13):
            cells = sd.scenarios.track_recording(600, 24, seed)
            unsorted, tetrode_of, means = with_marks(cells, 4, spacing, np.random.default_rng(seed))
            units = cells.spike_units.astype(int)
            squares = np.sum((unsorted.marks[:, None] - means) ** 2, axis=2)
            odds = np.log(np.bincount(units)) - squares / (2 * NOISE**2)
            best = np.where(tetrode_of == tetrode_of[units, None], odds, -np.inf).argmax(axis=1)
            hard = sd.Recording(cells.spike_times, best, cells.time, cells.position)
            soft = score(unsorted)
            rows.append([np.mean(best != units), score(hard).rmse, soft.rmse, soft.coverage])
        print(
            "{:.0%} missorted: RMSE {:.2f} sorted, {:.2f} from marks, coverage {:.3f};".format(
                *np.mean(rows, 0)
            ),
            f"marks ahead in {sum(row[2] < row[1] for row in rows)} of {len(rows)}",
            flush=True,
        )


def hour() -> None:
    recording = with_marks(
        sd.scenarios.track_recording(3600, 495), 32, 2 * NOISE, np.random.default_rng(0)
    )[0]
    start = time.perf_counter()
    train, test = recording.split(0.6)
    decoder = sd.Decoder(progress=False).fit(train)
    fitted, found = time.perf_counter(), decoder.predict(test, smooth=True).score()
    print(
        f"{recording}: {len(decoder.unit_names)} cells fitted in {fitted - start:.0f} s; "
        f"decoded and smoothed in {time.perf_counter() - fitted:.0f} s; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB; {found}"
    )


def real(folder: str) -> None:
    path = Path(folder, "diagonal_track_unsorted.npz")
    recording, units = sd.load_recording(path), np.load(path)["sorted_units"]
    behaviour = recording.time, recording.position
    cases = {
        "marks": recording,
        "sorted units": sd.Recording(
            recording.spike_times[units >= 0], units[units >= 0], *behaviour
        ),
    }
    for name, case in cases.items():
        for seed in range(3):
            start = time.perf_counter()
            print(
                f"{name}: {score(case, seed)}, in {time.perf_counter() - start:.0f} s", flush=True
            )


if __name__ == "__main__":
    {"overlap": overlap, "hour": hour, "real": real}[sys.argv[1]](*sys.argv[2:])
