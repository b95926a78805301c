"""Controls for ``discover``: its verdicts, its standard error, and its intervals once aligned."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

import snpf_dynamax as sd

from .chance import TRACKS, load
from .controls import MOST_FALSE, Control

DT, BINS, UNITS = 0.1, 3000, 30
HEADINGS, FIELDS = ("head_direction", "thalamus_heading"), ("open_field", "metre_field")
MOTOR = ("reaching", "centre_out", "sensory_reaching", "joystick_a", "joystick_c", "joystick_day_4")
LEAST_FOUND = 0.9

Rng = np.random.Generator
Rates = Callable[[Rng], NDArray]
"""Draws the ``(bins, units)`` rates of a simulated population."""


def from_counts(counts: NDArray) -> sd.Recording:
    return sd.Recording.from_counts(counts, DT * np.arange(1, len(counts) + 1))


def wandering(rng: Rng, seconds: float, columns: int = 1) -> NDArray:
    """Draw Ornstein-Uhlenbeck processes that have unit variance and this time constant."""
    decay, noise = np.exp(-DT / seconds), rng.normal(size=(BINS, columns))
    noise[1:] *= np.sqrt(1 - decay**2)
    return signal.lfilter([1], [1, -decay], noise, axis=0)


def walk(rng: Rng, speed: float, columns: int = 1) -> NDArray:
    return rng.uniform(size=columns) + np.cumsum(speed * DT * wandering(rng, 1, columns), axis=0)


def between_walls(path: NDArray) -> NDArray:
    return np.abs((path + 1) % 2 - 1)


def tuned_to(heading: NDArray, rng: Rng) -> NDArray:
    preferred = 2 * np.pi * (np.arange(UNITS) + rng.uniform(size=UNITS)) / UNITS
    return 0.5 + 20 * np.exp(3 * (np.cos(heading - preferred) - 1))


def ring(rng: Rng) -> NDArray:
    return tuned_to(walk(rng, 1.0), rng)


def ring_with_gain(rng: Rng) -> NDArray:
    return ring(rng) * np.exp(0.5 * wandering(rng, 3))


def half_ring(rng: Rng) -> NDArray:
    return tuned_to(np.pi * between_walls(walk(rng, 0.25)), rng)


def shuttle(rng: Rng) -> NDArray:
    """Laps of a track, seen by place cells that fire in both directions."""
    place = between_walls(np.arange(BINS)[:, None] * DT / 6 + walk(rng, 0.04))
    return 0.5 + 15 * np.exp(-((place - rng.uniform(size=UNITS)) ** 2) / 0.02)


def plane(rng: Rng) -> NDArray:
    offsets = between_walls(walk(rng, 0.2, 2))[:, None] - rng.uniform(size=(UNITS, 2))
    return 0.3 + 15 * np.exp(-np.sum(offsets**2, axis=2) / rng.uniform(0.04, 0.1))


def gain(rng: Rng, spread: float = 0.0) -> NDArray:
    """Untuned units that share one gain, and differ by ``spread`` in how much they follow it."""
    strengths = 0.6 * rng.uniform(1 - spread, 1 + spread, UNITS)
    return rng.uniform(2, 10, UNITS) * np.exp(strengths * wandering(rng, rng.uniform(1, 10)))


def drifts(rng: Rng) -> NDArray:
    """Each unit's rate drifts independently, over tens of seconds to minutes."""
    logs = ndimage.gaussian_filter1d(wandering(rng, 100, UNITS), rng.uniform(2, 40) / DT, axis=0)
    return rng.uniform(2, 10, UNITS) * np.exp(0.8 * logs)


def shared_drift(rng: Rng) -> NDArray:
    """One slow drift raises some units' rates, and lowers the others'."""
    return rng.uniform(2, 10, UNITS) * np.exp(0.8 * rng.normal(size=UNITS) * wandering(rng, 150))


def states(rng: Rng, count: int = 3) -> NDArray:
    rates = rng.uniform(2, 10, UNITS) * np.exp(0.8 * rng.normal(size=(count, UNITS)))
    return rates[rng.integers(count, size=BINS)[np.cumsum(rng.random(BINS) < 0.05)]]


def up_and_down(rng: Rng) -> NDArray:
    is_up = np.cumsum(rng.random((BINS, 1)) < 0.1, axis=0) % 2
    return rng.uniform(2, 10, UNITS) * np.where(is_up, 1.5, 0.1)


uneven_gain, two_states = partial(gain, spread=1.0), partial(states, count=2)


def simulated(rng: Rng, runs: int, *kinds: Rates) -> list[sd.Recording]:
    return [from_counts(rng.poisson(DT * rates(rng))) for rates in runs * kinds]


def stretch(recording: sd.Recording, seconds: float, rng: Rng) -> sd.Recording:
    """Take a stretch of this length at random, or all of a shorter recording."""
    start = rng.uniform(recording.start, max(recording.end - seconds, recording.start))
    return recording.between(start, min(start + seconds, recording.end))


def shifted(recording: sd.Recording, rng: Rng, has_gain: bool = False) -> sd.Recording:
    """Shift each unit's spikes in time by an amount of its own, which keeps its bursts and drift.

    The gain is laid over them by dropping spikes at random.
    """
    counts = stretch(recording, (BINS + 2) * DT, rng).counts(DT).toarray()[:BINS, :UNITS]
    counts = np.column_stack([np.roll(x, rng.integers(BINS)) for x in counts.T]).astype(int)
    if has_gain:
        counts = rng.binomial(counts, 1 / (1 + np.exp(-2 * wandering(rng, 3))))
    return from_counts(counts)


def search(recording: sd.Recording, shape: str | None, seed: int) -> sd.Discovery:
    return sd.discover(recording, shape, progress=False, seed=seed, align=False).discovery


def verdicts(
    shape: str | None, inputs: str, recordings: Iterable[sd.Recording], is_there: bool = False
) -> Control:
    found = [search(x, shape, seed).is_found for seed, x in enumerate(recordings)]
    holds = np.mean(found) >= LEAST_FOUND if is_there else np.mean(found) <= MOST_FALSE
    claim = f"`discover` finds {f'a {shape}' if shape else 'latents'}"
    inputs = f"{'Power' if is_there else 'Null'}: {inputs}"
    return Control(claim, inputs, f"{sum(found)} of {len(found)}", bool(holds))


def nulls(folder: Path, rng: Rng) -> Iterator[Control]:
    def parts(names: Iterable[str], seconds: float) -> list[sd.Recording]:
        return [stretch(load(folder, name), seconds, rng) for name in names]

    def independent(has_gain: bool = False) -> list[sd.Recording]:
        names = "head_direction", "reward_track", "reaching"
        return [shifted(load(folder, name), rng, has_gain) for name in names]

    for shape, runs in ("ring", 2), ("line", 2), ("plane", 1):
        null = partial(verdicts, shape)
        yield null(
            "real spikes shifted unit by unit; independent or shared slow drift",
            independent() + simulated(rng, runs, drifts, shared_drift),
        )
        yield null(
            "a shared gain: even, uneven, or laid over shifted real spikes",
            independent(has_gain=True) + simulated(rng, runs, gain, uneven_gain),
        )
        yield null(
            "up and down states; two or three discrete states",
            simulated(rng, runs, up_and_down, two_states, states),
        )
        if shape != "plane":
            yield null(
                "`open_field` and `metre_field`, whole and in parts; simulated planes",
                parts(FIELDS, 1500) + parts(FIELDS, 500) + simulated(rng, 3, plane),
            )
        if shape != "ring":
            yield null(
                "both recordings of heading; simulated rings",
                parts(runs * HEADINGS, 500) + simulated(rng, 1, ring, ring_with_gain),
            )
        if shape != "line":
            tracks = parts(TRACKS, 800) if shape == "plane" else []
            yield null(
                "a half ring; a track whose cells fire both ways"
                + ("; three real tracks" if tracks else ""),
                simulated(rng, runs, half_ring, shuttle) + tracks,
            )
        if shape == "ring":
            yield null("six motor recordings", parts(MOTOR, 300))
    yield verdicts(
        None,
        "real spikes shifted unit by unit; independent slow drift",
        [shifted(load(folder, name), rng) for name in (*TRACKS[::2], *3 * ["reaching"])]
        + simulated(rng, 1, drifts),
    )


def power(folder: Path, rng: Rng) -> Iterator[Control]:
    def some_units(recording: sd.Recording, count: int) -> sd.Recording:
        return recording.select_units(rng.choice(recording.unit_names, count, replace=False))

    def halves(recording: sd.Recording) -> list[sd.Recording]:
        middle = (recording.start + recording.end) / 2
        return [
            recording.between(recording.start, middle),
            recording.between(middle, recording.end),
        ]

    found = partial(verdicts, is_there=True)
    for name, count in zip(HEADINGS, (12, 20), strict=True):
        whole = load(folder, name)
        parts = [whole, *halves(whole), some_units(whole, count)]
        yield found("ring", f"`{name}`: whole, each half, and {count} of its units", parts)
    yield found("ring", "simulated rings under a shared gain", simulated(rng, 3, ring_with_gain))
    tracks = [load(folder, name) for name in 2 * TRACKS]
    yield found("line", "`reward_track`, `linear_track` and `diagonal_track`, twice each", tracks)
    fields = [stretch(load(folder, "open_field"), 600, rng), *simulated(rng, 2, plane)]
    yield found("plane", "ten minutes of `open_field`; simulated planes", fields)
    yield found(None, "a simulated plane", simulated(rng, 1, plane))


def standard_error(rng: Rng) -> Control:
    """Compare the stated error with the scatter of scores over new sessions of the same cells."""
    sessions = [tuned_to(walk(rng, 1.0), np.random.default_rng(0)) for _ in range(12)]
    found = [search(from_counts(rng.poisson(DT * x)), "ring", 0) for x in sessions]
    scatter = np.std([x.bits_per_spike for x in found], ddof=1)
    ratio = np.mean([x.standard_error for x in found]) / scatter
    return Control(
        "`Discovery.standard_error`",
        "Twelve simulated sessions of the same cells",
        f"{ratio:.2f} times the standard deviation of their scores",
        bool(0.6 < ratio < 1.6),
    )


def aligned_coverage(recording: sd.Recording, shape: str | None, seconds: float) -> list[float]:
    """Discover in the first 60%, with so many seconds of tracking, and score the rest."""
    cut = recording.start + 0.6 * (recording.end - recording.start)
    tracked = recording.position.copy()
    first = recording.time[np.isfinite(tracked).all(axis=1).argmax()]
    tracked[recording.time > first + seconds] = np.nan
    train = sd.Recording(recording.spike_times, recording.spike_units, recording.time, tracked)
    found = sd.discover(train.between(train.start, cut), shape, progress=False)
    result = found.predict(recording.between(cut, recording.end), smooth=True)
    return [result.score(smoothed).coverage for smoothed in (False, True)]


def intervals(folder: Path) -> Iterator[Control]:
    for shape, names in ("ring", HEADINGS), ("line", ("linear_track", "diagonal_track")):
        for seconds, tracking, least, most in (np.inf, "all", 0.9, 0.98), (120, "120 s", 0.8, 1):
            covered = np.array([aligned_coverage(load(folder, x), shape, seconds) for x in names])
            yield Control(
                f"95% intervals of an aligned {shape}",
                f"The last 40% of `{names[0]}` and `{names[1]}`, with {tracking} of the first 60% "
                "tracked; causal and smoothed",
                f"Cover {covered.min():.2f} to {covered.max():.2f}",
                bool(least <= covered.min() and covered.max() <= most),
            )


def controls(folder: Path) -> Iterator[Control]:
    first, second, third = np.random.default_rng(32).spawn(3)
    yield from nulls(folder, first)
    yield from power(folder, second)
    yield standard_error(third)
    yield from intervals(folder)
