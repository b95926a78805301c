"""Scores on the real recordings: ``recordings.py FOLDER [--seeds 5] [--backends bpf ...]``.

Bins are 1/30 s; the first 60% is for fitting, and the rest is scored. Every setting is left at
its default. The first seed's time includes compilation.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np

import snpf_dynamax as sd

RECORDINGS = {
    "open_field": ("open_field.npz", None),
    "linear_track": ("linear_track.npz", None),
    "head_direction": ("head_direction.npz", None),
    "head_direction_nwb": ("A2929-200711.nwb", "ry"),
}


def measure(folder: Path, name: str, backend: str | None, seeds: int) -> None:
    (file, series), circular, rows = RECORDINGS[name], name.startswith("head"), []
    train, test = sd.load_recording(folder / file, series=series).split(0.6)
    unit = 180 / np.pi if circular else 1
    for seed in range(seeds):
        start = time.perf_counter()
        decoder = sd.Decoder(1 / 30, circular=circular, seed=seed, backend=backend, progress=False)
        result = decoder.fit(train).predict(test, smooth=True)
        causal, smoothed = result.score(), result.score(smoothed=True)
        errors = unit * np.array([causal.median_error, causal.rmse, smoothed.rmse])
        rows.append([*errors, causal.coverage, time.perf_counter() - start])
        print(f"  seed {seed}: {np.round(rows[-1], 3)} {decoder.settings}", flush=True)
    median, rmse, smoothed_rmse, coverage, _ = np.mean(rows, axis=0)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{name}, {backend or 'default'}: median {median:.4g}, RMSE {rmse:.4g}, smoothed "
        f"{smoothed_rmse:.4g}, coverage {coverage:.3f}, {rows[0][-1]:.0f} s, peak {memory:.2f} GiB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--backends", nargs="+", default=[None])
    parser.add_argument("--recordings", nargs="+", choices=RECORDINGS, default=list(RECORDINGS))
    args = parser.parse_args()
    for name in args.recordings:
        for backend in args.backends:
            measure(args.folder, name, backend, args.seeds)
