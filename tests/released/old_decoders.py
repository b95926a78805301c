"""What ``saved/v2/decoder-*.npz`` were fitted to. Release 0.2.0 ran this file to write them."""

from pathlib import Path

import numpy as np

import snpf_dynamax as sd

FOLDER = Path(__file__).parents[1] / "saved" / "v2"
STREAMED_BINS = 40
SETTINGS = {
    "default": {},
    "clusterless": {"num_states": 60},
    "track": {"num_states": 60, "arena": sd.Track([[0.0], [120.0], [200.0]], [[0, 1], [1, 2]])},
    "belt": {"num_states": 60, "period": 200.0},
    "walled": {"num_states": 60, "arena": sd.Box([-5], [205]), "bin_width": 0.01},
    "mixed": {},
    "maps": {"encoder": "rate_maps", "use_velocity": False, "num_particles": 100},
    "particles": {"encoder": "states", "num_states": 60, "backend": "bpf", "num_particles": 100},
}


def _ramps():
    """Rates that are log-linear in place, so that a linear model joins the average."""
    rng, run = np.random.default_rng(0), sd.scenarios.track_recording(90)
    counts = rng.poisson(np.exp((run.position / 100 - 1) @ rng.normal(0, 1, (1, 8))) / 2)
    return sd.Recording.from_counts(counts, run.time, run.position)


def parts(name):
    """The part to fit on, and a few seconds to decode."""
    recording = sd.scenarios.track_recording(90, 8, 0, 2 if name == "clusterless" else None)
    recording = _ramps() if name == "mixed" else recording
    return recording.between(0, 80), recording.between(80, 84)


def bins(name, width, first, last):
    test = parts(name)[1]
    if name == "clusterless":
        return test.marked_spikes(width).bins(first, last)
    return test.counts(width)[first:last].toarray()


def coasting_stream():
    """The EKSPF reuses its silent update only with many neurons and particles."""
    model = sd.scenarios.foraging_box()
    return model.stream(model.initialize()[0], backend=sd.EKSPF(400))


COASTING_COUNTS = np.zeros((60, 25))
COASTING_COUNTS[[*range(20), 50], np.resize([12, 7, 11, 13, 17], 21)] = 1

if __name__ == "__main__":
    assert sd.__version__ == "0.2.0"
    for name, settings in SETTINGS.items():
        train, test = parts(name)
        decoder = sd.Decoder(progress=False, **settings).fit(train)
        decoder.save(FOLDER / f"decoder-{name}.npz")
        decoder.predict(test, smooth=True).save(FOLDER / f"result-{name}.npz")
        stream = decoder.stream(start=80)
        stream.update(bins(name, decoder.bin_width, 0, STREAMED_BINS))
        stream.save(FOLDER / f"decoder-stream-{name}.npz")
    stream = coasting_stream()
    stream.update(COASTING_COUNTS[:STREAMED_BINS])
    stream.save(FOLDER / "stream-coasting.npz")
    means = stream.update(COASTING_COUNTS[STREAMED_BINS:]).filtered_means
    np.savez(FOLDER / "continuations.npz", coasting=means)
