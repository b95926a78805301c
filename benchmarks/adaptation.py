"""The adapting decoder beside the fixed one, as causal RMSE on the real recordings.

taskset -c 0 python benchmarks/adaptation.py FOLDER [short usual changed days maps back latency]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from recordings import ANGLES, RECORDINGS
from stabiliser import Stabiliser

import snpf_dynamax as sd
from snpf_dynamax.core.printing import format_table

Row = tuple[object, ...]
SHORT = 0.2  # of a recording, to fit on
SEEDS = 5


def fitted(train: sd.Recording, name: str = "", seed: int = 0) -> sd.Decoder:
    return sd.Decoder(circular=name in ANGLES, seed=seed, progress=False).fit(train)


def rmse(result: sd.Decoded, after: float = 0.0) -> float:
    errors = np.where(result.is_recorded[:, None], result.errors(), np.nan)
    return float(np.sqrt(np.nanmean(np.sum(errors[int(after * len(errors)) :] ** 2, axis=1))))


def _split(folder: Path, fraction: float) -> Iterator[Row]:
    """Give the adapting decoder's error over the fixed one's, for several seeds."""
    yield "recording", "mean ratio", "worst", "coverage, fixed", "adapting", "time ratio"
    means = []
    for name in RECORDINGS:
        train, test = sd.load_recording(folder / f"{name}.npz").split(fraction)
        runs = np.array([_compared(train, test, name, seed) for seed in range(SEEDS)])
        means.append(np.exp(np.log(runs[:, 0]).mean()))
        yield name, means[-1], runs[:, 0].max(), *runs[:, 1:].mean(axis=0)
    yield "geometric mean", np.exp(np.log(means).mean()), "", "", "", ""


def _compared(train: sd.Recording, test: sd.Recording, name: str, seed: int) -> list[float]:
    start = time.perf_counter()
    decoder = fitted(train, name, seed)
    fitting, scores, seconds = time.perf_counter() - start, [], []
    for adapt in (False, True):
        start = time.perf_counter()
        scores.append(decoder.score(test, adapt=adapt))
        seconds.append(fitting + time.perf_counter() - start)
    fixed, adapting = scores
    return [adapting.rmse / fixed.rmse, fixed.coverage, adapting.coverage, seconds[1] / seconds[0]]


def short(folder: Path) -> Iterator[Row]:
    return _split(folder, SHORT)


def usual(folder: Path) -> Iterator[Row]:
    return _split(folder, 0.6)


def relabelled(whole: sd.Recording, test: sd.Recording, how: str, seed: int = 0) -> sd.Recording:
    """A third of the units swap names as the test begins, or each is renamed in its first 2/3."""
    rng = np.random.default_rng(seed)
    names, units = np.unique(whole.spike_units.astype(str), return_inverse=True)
    later, times = names.copy(), np.full(len(names), test.start)
    if how == "swapped":
        chosen = rng.choice(len(names), len(names) // 3, replace=False)
        later[chosen] = names[np.roll(chosen, 1)]
    else:
        later = np.char.add("new ", names)
        times += rng.uniform(0, 2 / 3, len(names)) * (test.end - test.start)
    renamed = np.where(whole.spike_times > times[units], later[units], names[units])
    return sd.Recording(whole.spike_times, renamed, whole.time, whole.position).split(SHORT)[1]


def changed(folder: Path) -> Iterator[Row]:
    """The last third's error, over that of the fixed decoder with intact units."""
    yield "recording", "swapped: fixed", "adapting", "replaced: fixed", "adapting"
    for name in RECORDINGS:
        whole = sd.load_recording(folder / f"{name}.npz")
        train, test = whole.split(SHORT)
        decoder = fitted(train, name)
        intact = rmse(decoder.predict(test), 2 / 3)
        parts = [relabelled(whole, test, how) for how in ("swapped", "replaced")]
        results = [decoder.predict(part, adapt=adapt) for part in parts for adapt in (False, True)]
        yield name, *(rmse(result, 2 / 3) / intact for result in results)


def _days(path: Path) -> dict[int, tuple[NDArray, NDArray]]:
    with np.load(path) as file:
        counts, position, days = file["counts"], file["position"], file["day"]
    position = position.reshape(len(counts), -1)
    return {int(day): (counts[days == day], position[days == day]) for day in np.unique(days)}


def _recording(counts: NDArray, position: NDArray) -> sd.Recording:
    return sd.Recording.from_counts(counts, 0.05 * np.arange(1, len(counts) + 1), position)


def days(folder: Path) -> Iterator[Row]:
    """Fitted on day 0. A later day's first 60% is learned from, and the rest is scored."""
    ours = "fixed", "adapted", "chained", "partial_fit", "refitted", "share of the way", "coverage"
    yield "day", *ours, "factors", "stabilised"
    for name in ("wrist_days", "calcium_days"):
        (_, first), *later = _days(folder / f"{name}.npz").items()
        decoder = chained = fitted(_recording(*first))
        peer = Stabiliser.tuned(*first)
        for day, (counts, position) in later:
            early, late = _recording(counts, position).split(0.6)
            chained = chained.adapt(early)
            if day < 10:
                continue
            adapted = decoder.adapt(early).score(late)
            fixed, refitted = decoder.score(late).rmse, fitted(early).score(late).rmse
            added = fitted(_recording(*first)).partial_fit(early).score(late).rmse
            errors = fixed, adapted.rmse, chained.score(late).rmse, added, refitted
            share, cut = (fixed - adapted.rmse) / (fixed - refitted), int(0.6 * len(counts))
            misses = [peer.predict(counts[cut:], x) - position[cut:] for x in (None, counts[:cut])]
            peers = np.sqrt(np.nanmean(np.sum(np.square(misses), axis=2), axis=1))
            yield f"{name} {day}", *errors, share, adapted.coverage, *peers


def maps(folder: Path) -> Iterator[Row]:
    """The animal changes among three maps of one track."""
    yield "calcium_maps, day", "fixed", "adapting", "warned", "adapted, then fixed", "warned"
    (_, first), *later = _days(folder / "calcium_maps.npz").items()
    decoder = fitted(_recording(*first))
    for day, arrays in later:
        recording = _recording(*arrays)
        row: list[object] = [day, decoder.score(recording).rmse]
        for is_live in (True, False):
            with warnings.catch_warnings(record=True, action="always") as caught:
                user = decoder if is_live else decoder.adapt(recording)
                row.append(user.score(recording, adapt=is_live).rmse)
            row.append(any(x.category is sd.exceptions.MisfitWarning for x in caught or []))
        yield tuple(row)


def back(folder: Path) -> Iterator[Row]:
    """Fitted on the first run, adapted to another epoch, and scored on the second run."""
    yield "w_maze_day, adapted to", "share held back", "RMSE"
    day = sd.load_recording(folder / "w_maze_day.npz")
    decoder, second = fitted(day.restrict("run1")), day.restrict("run2")
    yield "nothing", "", decoder.score(second).rmse
    for epoch in ("rest2", "rest3", "rest4", "run3", "run2"):
        part = day.restrict(epoch)
        adapted = decoder.adapt(part)
        assert adapted.unit_changes is not None
        share = np.diff(adapted.unit_changes.held_back).sum() / np.diff(part.epochs).sum()
        yield epoch, share, adapted.score(second).rmse


def latency(folder: Path) -> Iterator[Row]:
    yield "adapting steps, ms", "units", "bin", "median", "99%", "99.9%", "longest"
    for name in ("metre_field", "w_maze", "reward_track", "calcium_track", "reaching"):
        train, test = sd.load_recording(folder / f"{name}.npz").split(SHORT)
        decoder = fitted(train)
        stream, seconds = decoder.stream(adapt=True), []
        for counts in test.counts(decoder.bin_width)[:30_000].toarray():
            start = time.perf_counter()
            stream.step(counts)
            seconds.append(time.perf_counter() - start)
        quantiles = 1e3 * np.quantile(seconds, [0.5, 0.99, 0.999, 1])
        yield name, len(decoder.unit_names), 1e3 * decoder.bin_width, *quantiles


MODES = {mode.__name__: mode for mode in (short, usual, changed, days, maps, back, latency)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("modes", nargs="*", default=list(MODES))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for mode in args.modes:
        header, *rows = MODES[mode](args.folder)
        print(format_table(tuple(map(str, header)), rows), end="\n\n", flush=True)
