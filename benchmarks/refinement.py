"""Refined maps beside SIMPL's, on the same held-out spikes: ``refinement.py FOLDER``.

It needs ``pip install simpl-neuro``. SIMPL draws the mask: blocks of a second, a tenth of each
unit's. Its figure is that of its best iteration and settings on those very spikes, which our fit
never sees.
"""

import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
from simpl import SIMPL

import snpf_dynamax as sd

BIN_WIDTH = 1 / 30
RECORDINGS = ("open_field", "linear_track")
BANDWIDTH, SPEEDS, STRAYS = 0.03, (8, 32), (0.012, 0.025, 0.05)  # lengths are shares of the extent


def measure(path: Path, seed: int) -> None:
    train = sd.load_recording(path).split(0.6)[0]
    counts, tracked = train.counts(BIN_WIDTH).toarray(), train.behaviour(BIN_WIDTH)
    known = np.isfinite(tracked).all(axis=1)
    counts, tracked = counts[known], tracked[known] / np.ptp(tracked[known], axis=0).max()
    times = BIN_WIDTH * np.arange(len(counts))
    speed = np.linalg.norm(np.diff(tracked, axis=0), axis=1).mean() / BIN_WIDTH
    scores = {}
    for options in [("auto", "auto"), *product([BANDWIDTH], speed * np.array(SPEEDS), STRAYS)]:
        peer = SIMPL(*options, random_seed=seed).fit(counts, tracked, times, verbose=False)
        scores[options] = peer.loglikelihoods_.bits_per_spike_val.values
    seen, best = np.asarray(peer.spike_mask_), max(scores.values(), key=max)

    start = time.perf_counter()
    rates = sd.refine_maps(counts, tracked, BIN_WIDTH, mask=seen, progress=False).rates
    seconds = time.perf_counter() - start
    # As SIMPL scores itself: over the mean counts of the bins that were fitted.
    expected, flat = BIN_WIDTH * rates, np.mean(counts, axis=0, where=seen)
    gains = counts * np.log(expected / (flat + 1e-3)) - expected + flat
    bits = gains[~seen].sum() / counts[~seen].sum() / np.log(2)
    print(
        f"{path.stem}, mask {seed}: ours {bits:.3f} in {seconds:.0f} s; SIMPL {best[0]:.3f} to "
        f"{best.max():.3f} at its best, and {scores['auto', 'auto'].max():.3f} by default",
        flush=True,
    )


if __name__ == "__main__":
    for name, seed in product(RECORDINGS, range(2)):
        measure(Path(sys.argv[1], f"{name}.npz"), seed)
