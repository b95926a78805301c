"""Controls for permutation tests, the probabilities of categories, and the warnings of a fit."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

import snpf_dynamax as sd
from snpf_dynamax.core.warnings import warnings_kept

from .controls import LEAST_RIGHT, MOST_FALSE, Control, load

Null = Callable[[Path, np.random.Generator], sd.Recording]
"""Makes a recording whose spikes know nothing of its behaviour."""

TRACKS = ("reward_track", "linear_track", "diagonal_track")
RATS = (*TRACKS, "w_maze", "metre_field", "open_field")
RARELY_SURE = 0.01  # of the bins; so few are no claim, and their share right is mostly noise


def spikes_with(recording: sd.Recording, time: NDArray, **columns: NDArray) -> sd.Recording:
    """Give a recording's spikes another behaviour."""
    return sd.Recording(recording.spike_times, recording.spike_units, time, columns)


@cache
def _spikes_alone(recording: sd.Recording) -> sd.Recording:
    return sd.Recording(recording.spike_times, recording.spike_units)


def labelled(recording: sd.Recording, trials: NDArray, labels: NDArray) -> sd.Recording:
    """Give a recording's spikes a label for each trial, and no other behaviour."""
    whole = _spikes_alone(recording).with_labels(trials, {"label": labels})
    return whole.restrict([trials[0, 0], trials[-1, 1]])


def along_track(recording: sd.Recording) -> NDArray:
    """Return the position along the path's main axis, from about 0 to 1, with its gaps filled."""
    known = np.isfinite(recording.position).all(axis=1)
    centred = recording.position[known] - recording.position[known].mean(axis=0)
    along = centred @ np.linalg.svd(centred, False)[2][0]
    low, high = np.quantile(along, [0.02, 0.98])
    return np.interp(recording.time, recording.time[known], (along - low) / (high - low))


def direction(recording: sd.Recording) -> NDArray:
    step = np.median(np.diff(recording.time))
    velocity = ndimage.gaussian_filter1d(along_track(recording), 0.25 / step, order=1)
    return np.where(velocity > 0, "out", "back")


def laps(recording: sd.Recording, has_gaps: bool = False) -> NDArray:
    """Find each passage from one end to the other. Without gaps it includes the stop before it."""
    zone = np.digitize(along_track(recording), [0.15, 0.85])
    at_an_end = np.flatnonzero(zone != 1)
    crossing = np.flatnonzero(np.diff(zone[at_an_end]))
    left, arrived = recording.time[at_an_end[crossing]], recording.time[at_an_end[crossing + 1]]
    return np.c_[left, arrived] if has_gaps else np.c_[arrived[:-1], arrived[1:]]


@cache
def wrist(folder: Path) -> tuple[sd.Recording, NDArray, NDArray]:
    """Return the first day's spikes, its trials and their targets."""
    arrays = np.load(folder / "wrist_days.npz")
    trial, target = (arrays[name][arrays["day"] == 0] for name in ("trial", "target"))
    time = 0.05 * np.arange(1, len(trial) + 1)
    _, firsts, sizes = np.unique(trial, return_index=True, return_counts=True)
    trials = 0.05 * np.c_[firsts, firsts + sizes][1:]  # the first is the time between trials
    recording = sd.Recording.from_counts(arrays["counts"][arrays["day"] == 0], time)
    return recording, trials, target[firsts[1:]]


def dealt(rng: np.random.Generator, count: int, shares: NDArray, stay: float = 0.0) -> NDArray:
    """Draw labels, each of which repeats the last with the probability ``stay``."""
    while True:
        fresh = rng.choice(len(shares), count, p=shares)
        last_fresh = np.maximum.accumulate(np.arange(count) * (rng.random(count) >= stay))
        labels = fresh[last_fresh]
        if all(np.ptp(part) for part in np.array_split(labels, 2)):
            return np.array(list("ABCDEFGH"))[labels]


def coin_on_laps(folder: Path, rng: np.random.Generator) -> sd.Recording:
    recording = load(folder, "reward_track")
    trials = laps(recording)
    return labelled(recording, trials, dealt(rng, len(trials), np.array([0.5, 0.5])))


def _some_laps(folder: Path, rng: np.random.Generator) -> tuple[sd.Recording, NDArray]:
    recording = load(folder, rng.choice(TRACKS))
    trials = laps(recording, has_gaps=rng.random() < 0.5)
    return recording, trials[: rng.integers(min(20, len(trials)), len(trials) + 1)]


def uneven_on_laps(folder: Path, rng: np.random.Generator) -> sd.Recording:
    recording, trials = _some_laps(folder, rng)
    shares = rng.dirichlet(np.full(rng.choice([2, 2, 3, 4, 8]), 3))
    return labelled(recording, trials, dealt(rng, len(trials), shares))


def repeating_on_laps(folder: Path, rng: np.random.Generator) -> sd.Recording:
    recording, trials = _some_laps(folder, rng)
    shares = np.ones(rng.integers(2, 4))
    return labelled(recording, trials, dealt(rng, len(trials), shares / len(shares), 0.6))


def value_on_laps(folder: Path, rng: np.random.Generator) -> sd.Recording:
    recording, trials = _some_laps(folder, rng)
    return labelled(recording, trials, rng.normal(size=len(trials)))


def dealt_to_reaches(folder: Path, rng: np.random.Generator) -> sd.Recording:
    recording, trials, _ = wrist(folder)
    trials, shares = trials[: rng.integers(40, 120)], np.ones(rng.choice([2, 8]))
    return labelled(recording, trials, dealt(rng, len(trials), shares / len(shares)))


def slow_blocks(folder: Path, rng: np.random.Generator) -> sd.Recording:
    """Alternate two labels over 4 to 30 blocks, whose lengths are equal or differ by label."""
    recording, count = load(folder, rng.choice(RATS)), rng.integers(4, 31)
    lengths = np.resize([1, rng.choice([1, 1, 4])], count) * rng.uniform(0.8, 1.2, count)
    edges = recording.time[0] + np.ptp(recording.time) * np.cumsum([0, *lengths]) / lengths.sum()
    return labelled(recording, np.c_[edges[:-1], edges[1:]], np.resize(["A", "B"], count))


def abab(folder: Path) -> sd.Recording:
    """Label the spikes of ``open_field`` ABAB, for 175 s each."""
    recording = load(folder, "open_field")
    edges = np.arange(recording.start, recording.end, 175)
    return labelled(recording, np.c_[edges[:-1], edges[1:]], np.resize(["A", "B"], len(edges) - 1))


def _walk(rng: np.random.Generator, steps: int) -> NDArray:
    return ndimage.gaussian_filter1d(np.cumsum(rng.normal(size=steps)), 10)


def slow_walk(folder: Path, rng: np.random.Generator) -> sd.Recording:
    recording = load(folder, rng.choice(RATS))
    time = recording.time[0] + np.arange(6000) / 10
    return spikes_with(recording.between(time[0], time[-1]), time, walk=_walk(rng, len(time)))


def slow_state(folder: Path, rng: np.random.Generator) -> sd.Recording:
    """Label whether a slow process is above its median, which flickers at each crossing."""
    recording = load(folder, rng.choice(RATS))
    time = np.arange(recording.time[0], recording.time[-1], 0.1)
    while True:
        process = _drift(rng, len(time), 1)[:, 0]
        is_high = ndimage.gaussian_filter1d(process, 10) > np.median(process)
        if all(part.any() and not part.all() for part in np.array_split(is_high, 2)):
            return spikes_with(recording, time, label=np.where(is_high, "high", "low"))


def other_path(folder: Path, rng: np.random.Generator) -> sd.Recording:
    """Pair five minutes of one animal's spikes with another animal's path."""
    parts = []
    for name in rng.choice(RATS, 2, replace=False):
        whole = load(folder, name)
        start = rng.uniform(whole.start, whole.end - 300)
        parts.append(whole.between(start, start + 300))
    cells, mover = parts
    spikes = cells.spike_times - cells.start, cells.spike_units
    return sd.Recording(*spikes, mover.time - mover.start, mover.position)


def _drift(rng: np.random.Generator, steps: int, count: int) -> NDArray:
    """Draw processes of unit variance that last a minute, in steps of 0.1 s."""
    kept = np.exp(-0.1 / 60)
    return signal.lfilter([(1 - kept**2) ** 0.5], [1, -kept], rng.normal(size=(steps, count)), 0)


def drifting_rates(_: Path, rng: np.random.Generator, seconds: int = 600) -> sd.Recording:
    """Simulate a slow walk, and 24 units that drift apart and share a drifting gain."""
    steps = 10 * seconds
    counts = rng.poisson(0.5 * np.exp(0.7 * _drift(rng, steps, 24) + 0.5 * _drift(rng, steps, 1)))
    return sd.Recording.from_counts(counts, np.arange(1, steps + 1) / 10, _walk(rng, steps))


LABEL_NULLS: dict[str, Null] = {
    "Two labels dealt by a coin to the laps of `reward_track`": coin_on_laps,
    "2 to 8 unbalanced labels dealt to the laps of three tracks, with or without gaps": (
        uneven_on_laps
    ),
    "Labels of laps that tend to repeat": repeating_on_laps,
    "2 or 8 labels dealt to the wrist's trials": dealt_to_reaches,
    "ABAB in 4 to 30 blocks, balanced or not, on six rats' spikes": slow_blocks,
    "A slow state that flickers as it changes, on the same": slow_state,
}
PATH_NULLS: dict[str, Null] = {
    "A number drawn for each lap": value_on_laps,
    "A slow random walk, on six rats' spikes": slow_walk,
    "Another animal's path": other_path,
    "A slow walk, and simulated rates that drift and share a gain": drifting_rates,
}


def _decoder(**arguments: object) -> sd.Decoder:
    return sd.Decoder(progress=False, **arguments)


def _draws(null: Null, folder: Path, count: int) -> Iterator[sd.Recording]:
    return (null(folder, np.random.default_rng(seed)) for seed in range(count))


def _false_positives(claim: str, inputs: str, p_values: Iterable[float]) -> Control:
    passed = np.array(list(p_values)) <= 0.05
    measured = f"{passed.sum()} of {len(passed)} at p ≤ 0.05"
    return Control(claim, inputs, measured, passed.mean() <= MOST_FALSE)


def _sure_bins(claim: str, inputs: str, results: list[sd.Decoded], is_real: bool) -> Control:
    """Count the bins whose last column is called 90% sure, causally and smoothed."""
    texts, holds = [], True
    for smoothed in False, True:
        is_sure, is_right = [], []
        for result in results:
            errors = result.errors(smoothed)[:, -1]
            is_scored = np.isfinite(errors) & result.is_recorded
            probs = np.max(list(result.probabilities(-1, smoothed).values()), axis=0)
            is_sure += list(probs[is_scored] >= 0.9)
            is_right += list(errors[is_scored] == 0)
        sure, right = np.mean(is_sure), np.mean(np.array(is_right)[is_sure]) if any(is_sure) else 1
        text = f"{sure:.1%} of bins" + (f", {right:.0%} of them right" if any(is_sure) else "")
        texts.append(text + (f" (accuracy {np.mean(is_right):.2f})" if is_real else ""))
        holds &= bool(right >= LEAST_RIGHT or (sure < RARELY_SURE and not is_real))
    return Control(claim, inputs, f"Causal: {texts[0]}. Smoothed: {texts[1]}", holds)


class Split(NamedTuple):
    """A decode of the last 40%, the p-value of its score, and whether fitting warned."""

    result: sd.Decoded
    p_value: float
    has_warned: bool

    @classmethod
    def of(cls, recording: sd.Recording, num_shuffles: int = 19, **arguments: object) -> "Split":
        train, test = recording.split()
        with warnings_kept() as given:
            decoder = _decoder(**arguments).fit(train)
        has_warned = any(isinstance(warning, sd.exceptions.FitWarning) for warning in given)
        result = decoder.predict(test, smooth=True)
        chance = sd.permutation_test(decoder, recording, num_shuffles).for_result(result)
        return cls(result, (chance, *chance.others)[-1].p_value, has_warned)


def _nulls(folder: Path) -> Iterator[Control]:
    for inputs, null in (LABEL_NULLS | PATH_NULLS).items():
        recordings = _draws(null, folder, 200 if null is coin_on_laps else 100)
        p_values = (sd.permutation_test(_decoder(), x, 19).p_value for x in recordings)
        yield _false_positives("`permutation_test`", inputs, p_values)

    labels = [Split.of(x) for null in LABEL_NULLS.values() for x in _draws(null, folder, 15)]
    splits = labels + [Split.of(x) for null in PATH_NULLS.values() for x in _draws(null, folder, 8)]
    p_values = (split.p_value for split in splits)
    yield _false_positives("`--shuffles`, `for_result`", "Those ten nulls, split 60:40", p_values)
    silent = sum(not split.has_warned for split in splits)
    measured, holds = f"{silent} of {len(splits)}", silent <= MOST_FALSE * len(splits)
    yield Control("`fit` gives no `FitWarning`", "The same", measured, holds)
    results = [split.result for split in labels]
    yield _sure_bins("A category is 90% sure", "The six nulls of labels", results, False)

    recordings = [x for null in LABEL_NULLS.values() for x in _draws(null, folder, 5)]
    results = [sd.cross_validate(_decoder(), x, smooth=True) for x in recordings]
    pairs = zip(recordings, results, strict=True)
    p_values = (sd.permutation_test(_decoder(), x, 19).for_result(y).p_value for x, y in pairs)
    yield _false_positives("`--folds --shuffles`", "The six nulls of labels", p_values)
    yield _sure_bins("90% sure, in `cross_validate`", "The same", results, False)
    result = sd.cross_validate(_decoder(), abab(folder), smooth=True)
    most = max(result.filtered_probs.max(), result.smoothed_probs.max())
    inputs = "ABAB, 175 s each, on `open_field`'s spikes"
    yield Control("The same", inputs, f"No probability is above {most:.2f}", most < 0.75)

    results = []
    for name, count in zip(TRACKS * 2, (4, 6, 8, 12, 16, 24), strict=True):
        rat = load(folder, name)
        block = np.linspace(0, count, len(rat.time), endpoint=False).astype(int)
        both = spikes_with(rat, rat.time, x=along_track(rat), label=np.where(block % 2, "A", "B"))
        train, test = both.split()
        results.append(_decoder().fit(train).predict(test, smooth=True))
    inputs = "ABAB in 4 to 24 blocks, on three tracks"
    yield _sure_bins("90% sure, beside a position", inputs, results, False)


def _real_labels(folder: Path) -> Iterator[tuple[str, list[sd.Recording]]]:
    rats, maze = [load(folder, name) for name in TRACKS], load(folder, "w_maze")
    by_lap = [labelled(x, laps(x), np.resize(["out", "back"], len(laps(x)))) for x in rats]
    yield "The direction of each lap, on three tracks", by_lap
    beside = [spikes_with(x, x.time, x=along_track(x), label=direction(x)) for x in rats]
    yield "Running direction beside position, on those", beside
    sides = [spikes_with(x, x.time, label=np.where(along_track(x) > 0.5, "a", "b")) for x in rats]
    across = maze.position[:, 0]
    arm = np.digitize(across, np.linspace(np.nanmin(across), np.nanmax(across), 4)[1:3])
    arms = spikes_with(maze, maze.time, label=np.array(["left", "centre", "right"])[arm])
    yield "The side of those tracks, and the arm of `w_maze`", [*sides, arms]
    yield "The wrist's eight targets", [labelled(*wrist(folder))]


def _power(claim: str, inputs: str, splits: list[Split]) -> Control:
    p_values = [split.p_value for split in splits]
    warned = sum(split.has_warned for split in splits)
    measured = f"p = {', '.join(f'{p:.2g}' for p in p_values)}; {warned} fits warn"
    return Control(claim, inputs, measured, max(p_values) <= 0.05)


def _real_codes(folder: Path) -> Iterator[Control]:
    splits = [Split.of(load(folder, name), 99) for name in RATS]
    splits.append(Split.of(load(folder, "head_direction"), 99, circular=True))
    yield _power("Power of `--shuffles 99`", "Six rats' positions, and a heading", splits)
    for inputs, recordings in _real_labels(folder):
        splits = [Split.of(recording, 99) for recording in recordings]
        yield _power("Power of `--shuffles 99`", inputs, splits)
        yield _sure_bins("A category is 90% sure", "The same", [x.result for x in splits], True)


def _another_maze(folder: Path) -> Iterator[Control]:
    for epoch, inputs in ("run2", "in the same maze"), ("run3", "in another maze"):
        with TemporaryDirectory() as out:
            options = {"train": "run1", "decode": epoch, "shuffles": 99, "progress": False}
            (row,) = sd.decode_many([folder / "w_maze_day.npz"], out, **options).rows
        yield Control(
            "`p_value` in a batch",
            f"`w_maze_day`, fitted on run1 and decoding {epoch}, {inputs}",
            "RMSE {rmse:.0f}, guessing {baseline_rmse:.0f}, p = {p_value:.2g}".format(**row),
            (row["p_value"] <= 0.05) == (epoch == "run2"),
        )


def _shifted_units(folder: Path) -> Control:
    """Add copies of ten units, shifted in time, which can know nothing of the position."""
    rat = load(folder, "linear_track")
    units, counts = np.unique(rat.spike_units, return_counts=True)
    is_copied = np.isin(rat.spike_units, units[np.argsort(counts)[-10:]])
    shifted = rat.start + (rat.spike_times[is_copied] + 333) % (rat.end - rat.start)
    names = np.r_[rat.spike_units.astype(str), [f"copy {x}" for x in rat.spike_units[is_copied]]]
    whole = sd.Recording(np.r_[rat.spike_times, shifted], names, rat.time, rat.position)
    train, test = whole.split()
    rises = sd.analysis.unit_contributions(_decoder().fit(train), test).contribution
    is_copy = rises.index.str.startswith("copy")
    copied, real = rises[is_copy].max(), rises[~is_copy].max()
    measured = f"At most {max(copied, 0):.1f} pixels, where the best real unit has {real:.1f}"
    inputs = "Ten units of `linear_track`, copied and shifted in time"
    return Control("`unit_contributions`", inputs, measured, copied < 0.2 * real)


def controls(folder: Path) -> Iterator[Control]:
    yield from _real_codes(folder)
    yield from _another_maze(folder)
    yield _shifted_units(folder)
    yield from _nulls(folder)
