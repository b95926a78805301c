"""The decoder's times and errors beside those of release 0.3.0, in one run.

    taskset -c 0 python benchmarks/beside_release.py FOLDER [command step hour errors]

The release comes from this clone's history, and runs in the same environment. FOLDER holds the
real recordings.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "afc19c4"
STEP_UNITS = (250, 1000)


def command(folder: Path) -> dict[str, float]:
    """The first run finds its caches empty."""
    seconds = []
    with TemporaryDirectory() as cache:
        caches = os.environ | {"XDG_CACHE_HOME": cache, "NUMBA_CACHE_DIR": cache}
        decode = [sys.executable, "-m", "snpf_dynamax", "decode", folder / "w_maze.npz", "--smooth"]
        for _ in range(6):
            start = time.perf_counter()
            subprocess.run(decode, env=caches, cwd=cache, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
    return {"first run, s": seconds[0], "later runs, s": float(np.median(seconds[1:]))}


def step(folder: Path) -> dict[str, float]:
    """On the metre field, whose 63 units get two models, and on more simulated units."""
    from many_units import simulate

    import snpf_dynamax as sd

    figures: dict[str, float] = {}
    real = sd.load_recording(folder / "metre_field.npz")
    for recording in [real, *(simulate(units, 12) for units in STEP_UNITS)]:
        train, test = recording.split(0.5)
        decoder = sd.Decoder(1 / 50, num_states=450, progress=False).fit(train)
        units = len(decoder.unit_names)
        figures[f"{units} units: models"] = len(decoder.averaged)
        stream, seconds = decoder.stream(), []
        advance = getattr(stream, "step", stream.update)
        for counts in test.counts(decoder.bin_width).toarray():
            start = time.perf_counter()
            advance(counts)
            seconds.append(time.perf_counter() - start)
        figures[f"{units} units: first call, ms"] = 1e3 * seconds[0]
        for name, share in (("median", 0.5), ("99.9%", 0.999)):
            figures[f"{units} units: {name}, ms"] = 1e3 * float(np.quantile(seconds, share))
    return figures


def hour(folder: Path) -> dict[str, float]:
    from many_units import measure

    return measure(1000, 60)


def errors(folder: Path) -> dict[str, float]:
    """Means of three seeds."""
    from recordings import ANGLES, RECORDINGS, ours

    import snpf_dynamax as sd

    figures: dict[str, float] = {}
    for name in RECORDINGS:
        row = ours(sd.load_recording(folder / f"{name}.npz"), name in ANGLES, seeds=3)[0]
        figures |= {f"{name}, causal": row.causal, f"{name}, smoothed": row.smoothed}
    for kind in ("causal", "smoothed"):
        logs = [np.log(figures[f"{name}, {kind}"]) for name in RECORDINGS]
        figures[f"geometric mean, {kind}"] = float(np.exp(np.mean(logs)))
    return figures


MODES = {mode.__name__: mode for mode in (command, step, hour, errors)}


def measured(source: Path, folder: Path, mode: str) -> dict[str, float]:
    """In a process that imports the package from ``source``."""
    compileall.compile_dir(source / "snpf_dynamax", quiet=1)
    arguments = [sys.executable, __file__, folder, mode, "--alone"]
    paths = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(
        subprocess.run(arguments, env=paths, check=True, stdout=subprocess.PIPE).stdout
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("modes", nargs="*", default=list(MODES))
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.alone:
        warnings.simplefilter("ignore")
        print(json.dumps(MODES[args.modes[0]](args.folder)))
        return
    from snpf_dynamax.core.printing import format_table

    with TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "snpf_dynamax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for mode in args.modes:
            old, new = (measured(source, args.folder, mode) for source in (Path(release), ROOT))
            rows = [(name, new[name], old[name], new[name] / old[name]) for name in new]
            print(format_table((mode, "now", "0.3.0", "ratio"), rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
