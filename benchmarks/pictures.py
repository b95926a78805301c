"""The README's picture, and those of replay and theta sweeps: ``pictures.py FOLDER``."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import snpf_dynamax as sd

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
SECONDS = 120


def linear_track(folder: Path) -> None:
    """The first two minutes after training, whatever they hold."""
    train, test = sd.load_recording(folder / "linear_track.npz").split(0.6)
    result = sd.Decoder().fit(train).predict(test, smooth=True, keep_posterior=True)
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    raster, posterior = figure.subplots(2, sharex=True, height_ratios=[2, 3])
    sd.plotting.plot_posterior(result, smoothed=True, seconds=SECONDS, ax=posterior)
    columns = np.unique(train.spike_units, return_inverse=True)[1]
    places = np.interp(train.spike_times, train.time, train.position[:, 0])
    usual = [np.nanmedian(places[columns == column]) for column in range(columns.max() + 1)]
    row_of = dict(zip(np.unique(train.spike_units), np.argsort(np.argsort(usual)), strict=True))
    raster.plot(test.spike_times, [row_of.get(x, np.nan) for x in test.spike_units], "k|", ms=3)
    raster.set(
        ylabel="units", title="A rat on a linear track: spikes, and the position decoded from them"
    )
    posterior.set(ylabel="x (pixels)", xlim=(test.start, test.start + SECONDS))
    sd.plotting.save(figure, PICTURES / "linear-track.png")


def replay() -> None:
    found = sd.Decoder().fit(sd.scenarios.track_recording()).replay(sd.scenarios.track_rest())
    sd.plotting.save(sd.plotting.plot_replay(found, 0), PICTURES / "replay.png")


def sweeps() -> None:
    run = sd.scenarios.track_recording(theta_sweep=30.0)
    found = sd.Decoder().fit(run).sweeps(run)
    sd.plotting.save(sd.plotting.plot_sweeps(found), PICTURES / "sweeps.png")


if __name__ == "__main__":
    linear_track(Path(sys.argv[1]))
    replay()
    sweeps()
