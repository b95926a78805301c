"""Controls for the decoder's intervals and regions, and for its warnings of a misfit."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

import snpf_dynamax as sd
from snpf_dynamax.core.warnings import warnings_kept

from .controls import MOST_FALSE, Control, load

PLACES = (
    *("open_field", "metre_field", "linear_track", "reward_track", "w_maze", "diagonal_track"),
    *("calcium_track", "w_maze_pixels"),
)
HEADINGS = ("head_direction", "thalamus_heading")
MOVEMENTS = (
    *("reaching", "centre_out", "sensory_reaching", "joystick_a", "joystick_c"),
    *("joystick_day_0", "joystick_day_4"),
)
SORTED = (*PLACES, *HEADINGS, *MOVEMENTS)
ALL = (*SORTED, "diagonal_track_unsorted")
HONEST, LEAST_COVERAGE = (0.9, 0.98), 0.8
Misfit = sd.exceptions.MisfitWarning


def fit(train: sd.Recording, name: str, **settings: str) -> sd.Decoder:
    return sd.Decoder(circular=name in HEADINGS, progress=False, **settings).fit(train)


@cache
def usual(folder: Path, name: str) -> tuple[sd.Decoder, sd.Recording]:
    """Fit a decoder to the first 60%, and return it with the rest."""
    train, test = load(folder, name).split(0.6)
    return fit(train, name), test


def first_seconds(recording: sd.Recording, seconds: float) -> sd.Recording:
    return recording.between(recording.start, min(recording.end, recording.start + seconds))


def span(values: Sequence[float]) -> str:
    return f"{min(values):.3f} to {max(values):.3f}"


def coverage(
    claim: str, inputs: str, results: Sequence[sd.Decoded], least: float, most: float = 1
) -> Control:
    causal, smoothed = ([x.score(kind).coverage for x in results] for kind in (False, True))
    holds = least <= min(causal + smoothed) and max(causal + smoothed) <= most
    return Control(claim, inputs, f"{span(causal)}; smoothed, {span(smoothed)}", holds)


def renamed(recording: sd.Recording, share: float) -> sd.Recording:
    """Let a share of the units swap names, so that the same names mean other cells."""
    names, units = np.unique(recording.spike_units, return_inverse=True)
    chosen = np.random.default_rng(0).permutation(len(names))[: round(share * len(names))]
    names[chosen] = names[np.roll(chosen, 1)]
    return sd.Recording(recording.spike_times, names[units], recording.time, recording.position)


def in_its_region(result: sd.Decoded, smoothed: bool) -> float:
    """Return how often the 95% region holds the place that is nearest to the tracked one."""
    rows = np.flatnonzero(np.isfinite(result.errors()).all(axis=1) & result.is_recorded)[::5]
    offsets = result.tracked[rows, None] - result.nodes
    if result.period:
        offsets = np.angle(np.exp(1j * offsets))
    nearest = np.linalg.norm(offsets, axis=2).argmin(axis=1)
    return float(result.highest_density(0.95, smoothed)[rows, nearest].mean())


def healthy(folder: Path) -> Iterator[Control]:
    results, warned = [], []
    for name in ALL:
        decoder, test = usual(folder, name)
        with warnings_kept() as given:
            results.append(decoder.predict(test, smooth=True))
        warned.append(any(isinstance(warning, Misfit) for warning in given))
    inputs = f"{len(ALL)} recordings, fitted on the first 60%"
    yield coverage("95% intervals", inputs, results, *HONEST)
    shown = f"{sum(warned)} of {len(ALL)}"
    holds = np.mean(warned) <= MOST_FALSE
    yield Control("A warning of a misfit or of changed units", "The same", shown, holds)
    stated = [usual(folder, name)[0].held_out.coverage for name in ALL]
    gaps = np.abs(np.subtract(stated, [result.score().coverage for result in results]))
    shown = f"Within {gaps.max():.2f} of the later coverage"
    yield Control("`held_out.coverage`", "The same", shown, gaps.max() < 0.1)
    shares = []
    for name in (*PLACES, *HEADINGS):
        decoder, test = usual(folder, name)
        result = decoder.predict(test, smooth=True, keep_posterior=True)
        shares += [in_its_region(result, smoothed) for smoothed in (False, True)]
    inputs = "The ten of place and heading; causal and smoothed"
    yield Control("`highest_density(0.95)`", inputs, span(shares), min(shares) >= HONEST[0])


def short_training(folder: Path) -> Iterator[Control]:
    results = []
    for name in ALL:
        whole = load(folder, name)
        for start in whole.start + np.array([0, 0.3, 0.5]) * (whole.end - whole.start - 120):
            later = first_seconds(whole.between(start + 120, whole.end), 300)
            results.append(fit(whole.between(start, start + 120), name).predict(later, smooth=True))
    inputs = "Fitted on two minutes at three places in each, and scored on the next five"
    yield coverage("95% intervals", inputs, results, LEAST_COVERAGE)


def misfits(folder: Path) -> Iterator[Control]:
    parts = [(x, first_seconds(test, 300)) for x, test in (usual(folder, name) for name in SORTED)]
    for share, inputs in (1 / 3, "A third of the units swap names"), (1, "All of them do"):
        results = [decoder.predict(renamed(test, share), smooth=True) for decoder, test in parts]
        yield coverage("95% intervals", inputs, results, LEAST_COVERAGE)
    delays = []
    for decoder, test in parts:
        stream, other = decoder.stream(test.start), renamed(test, 1)
        times, units = other.spike_times - test.start, other.spike_units
        for second in range(int(test.end - test.start)):
            rows = (second <= times) & (times < second + 1)
            stream.push(test.start + times[rows], units[rows], test.start + second + 1)
            if stream.is_misfit:
                break
        delays.append(second + 1 if stream.is_misfit else np.inf)
    found = np.isfinite(delays)
    shown = (
        f"It warns in {found.sum()} of {len(found)}, after a median of {np.median(delays):.0f} s"
    )
    yield Control("Power of a stream's warning", "The same", shown, found.mean() >= 0.8)


def adapting(folder: Path) -> Iterator[Control]:
    names = (*PLACES, *HEADINGS)
    results = [x.predict(test, True, adapt=True) for x, test in (usual(folder, x) for x in names)]
    inputs = "The ten of place and heading"
    yield coverage("95% intervals, adapting", inputs, results, HONEST[0])
    status = np.concatenate([result.unit_changes.status for result in results])
    share = np.mean(status == "changed")
    shown = f"{share:.1%} of {len(status)} units, some of which may truly change"
    yield Control('`unit_changes` says "changed"', "The same", shown, share <= MOST_FALSE)


def sleep(folder: Path) -> Iterator[Control]:
    parts, rng = (
        [usual(folder, name) for name in (*PLACES[:4], *HEADINGS)],
        np.random.default_rng(0),
    )
    results = [decoder.predict_sleep(test, smooth=True) for decoder, test in parts[-2:]]
    yield coverage("95% intervals of `predict_sleep`", "Waking heading, in two mice", results, 0.85)
    passed = []
    for decoder, test in 10 * parts:
        part = first_seconds(test, 120)
        units = np.unique(part.spike_units, return_inverse=True)[1]
        times = (part.spike_times + rng.uniform(0, 120, units.max() + 1)[units]) % 120
        with warnings_kept() as given:
            decoder.predict_sleep(sd.Recording(times, part.spike_units))
        passed.append(not any("each fired on its own" in str(warning) for warning in given))
    inputs, shown = "Each unit shifted in time on its own", f"{sum(passed)} of {len(passed)}"
    holds = np.mean(passed) <= MOST_FALSE
    yield Control("`predict_sleep` finds that the units agree", inputs, shown, holds)


def other_backends(folder: Path) -> Iterator[Control]:
    names = "joystick_day_4", "joystick_c", "centre_out"
    parts = [first_seconds(load(folder, name), 240).split(0.6) for name in names]
    results = [fit(train, "", backend="ekspf").predict(test, True) for train, test in parts]
    inputs = "Four minutes of three motor recordings"
    yield coverage('95% intervals with `backend="ekspf"`', inputs, results, HONEST[0])


def controls(folder: Path) -> Iterator[Control]:
    for section in healthy, short_training, misfits, adapting, sleep, other_backends:
        yield from section(folder)
