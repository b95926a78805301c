"""What ``saved/v3`` was made from. Release 0.3.0 ran this file, from ``tests``, to write it."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import snpf_dynamax as sd

FOLDER = Path(__file__).parents[1] / "saved" / "v3"
NAMES = ["variables", "adapted", "clusterless", "line", "latents", "switching"]
MODEL_STREAMS = ["modes", "many"]
COUNTS = np.random.default_rng(0).poisson(0.2, (30, 3))
SAVED_BINS = 21
PUSHED_UNTIL = 50.013  # amid a bin, and amid a round of learning
HEARD = "0\n0.5 E1/1\n0.75 E1/2\nttl 1.0 1 1\nlost 2 3\nttl 3.25 1 0\n3.5 E1/1\n4\n"


def _spirals(turns, bins):
    rng, states = np.random.default_rng(1), np.zeros(bins, complex)
    for t in range(1, bins):
        turn = np.exp(1j * turns[t // 50 % len(turns)])
        states[t] = 0.98 * turn * states[t - 1] + 0.2 * (rng.normal() + 1j * rng.normal())
    weights = rng.normal(size=(2, 24)) * [[0.5], [0.3]]
    counts = rng.poisson(0.8 * np.exp(np.c_[states.real, states.imag] @ weights))
    return sd.Recording.from_counts(counts, 0.1 * np.arange(1, bins + 1))


def recording(name):
    if name in ("latents", "switching"):
        return _spirals((0.3,), 600) if name == "latents" else _spirals((0.6, -0.6), 2400)
    track = sd.scenarios.track_recording(150, 12, 0, 2 if name == "clusterless" else None)
    if name != "variables":
        return track
    x = track.position[:, 0]
    behaviour = {"x": x, "angle": 3.6 * x % 360, "side": np.where(x < 100, "left", "right")}
    spikes = track.spike_times, track.spike_units
    return sd.Recording(*spikes, track.time, behaviour, period={"angle": 360})


def decode(decoder, name):
    part = recording(name).between(0, 3)
    has_places = name not in ("latents", "switching")
    return decoder.predict(part, smooth=True, keep_posterior=has_places, adapt=name == "adapted")


def push(stream, name, start, end):
    part = recording(name).between(start, end)
    return stream.push(part.spike_times, part.spike_units, until=end, marks=part.marks)


def model_stream(name):
    if name == "modes":
        modes = {"slow": sd.BrownianMotion(0.1), "quick": sd.BrownianMotion(2.0)}
        motion = sd.Switching(modes, [[0.9, 0.1], [0.2, 0.8]])
        model = sd.PointProcessSSM(motion, sd.LogLinear([[1.0], [0.5], [-1.0]], 2.5), 0.01)
        return model.stream(model.initialize()[0], backend=sd.ADF())
    rates = sd.LogLinear(np.random.default_rng(0).normal(0, 0.2, (3, 24)), 2.5)
    model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(), rates, 0.01)
    return model.learning_stream(*model.initialize(), backend=sd.ADF())


def _decoder(name):
    whole = recording(name)
    if name in ("line", "latents", "switching"):
        return sd.discover(whole, "line" if name == "line" else None, align=False)
    train = whole.between(0, 60)
    if name == "adapted":  # which then recruits the last unit
        train = train.select_units(train.unit_names[:-1])
    decoder = sd.Decoder(num_states=60).fit(train)
    return decoder if name == "variables" else decoder.adapt(whole.between(60, 150))


if __name__ == "__main__":
    assert sd.__version__ == "0.3.0"
    FOLDER.mkdir()
    continuations = {}
    for name in NAMES:
        decoder = _decoder(name)
        decoder.save(FOLDER / f"decoder-{name}.npz")
        decode(decoder, name).save(FOLDER / f"result-{name}.npz")
        if name in ("adapted", "clusterless"):
            stream = decoder.stream(0.0, adapt=True)
            push(stream, name, 0, PUSHED_UNTIL)
            stream.save(FOLDER / f"decoder-stream-{name}.npz")
            continuations[name] = push(stream, name, PUSHED_UNTIL, 90).filtered_means[::20]
    for name in MODEL_STREAMS:
        stream = model_stream(name)
        stream.update(COUNTS[:SAVED_BINS])
        stream.save(FOLDER / f"stream-{name}.npz")
        continuations[name] = stream.update(COUNTS[SAVED_BINS:]).filtered_means
    np.savez(FOLDER / "continuations.npz", **continuations)
    listen = [sys.executable, "-m", "snpf_dynamax", "live", "--record", FOLDER / "heard"]
    subprocess.run(listen, input=HEARD, text=True, check=True)
