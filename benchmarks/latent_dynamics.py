"""An 8-latent Poisson linear system from spikes alone: ``latent_dynamics.py FOLDER``.

It is fitted on the first 3000 bins of the reaching recording, and predicts each of the next 2000
from those before.
"""

import sys
import time
from pathlib import Path

import numpy as np

import snpf_dynamax as sd

LATENTS, BIN_WIDTH, ITERATIONS = 8, 0.1, 10


def main(folder: Path) -> None:
    counts = sd.load_recording(folder / "reaching.npz").counts(BIN_WIDTH).toarray()
    train, test, units = counts[:3000], counts[3000:5000], counts.shape[1]
    start = time.perf_counter()
    motion = sd.LinearDynamics(-np.eye(LATENTS), 2**0.5 * np.eye(LATENTS))
    rates = sd.LogLinear(np.zeros((units, LATENTS)), np.zeros(units))
    model = sd.PointProcessSSM(motion, rates, BIN_WIDTH, backend=sd.ADF())
    params, props = model.initialize(emissions=train)
    for label in ("the start", f"{ITERATIONS} iterations of EM"):
        if label != "the start":
            params, _ = model.fit_em(params, props, train, num_iters=ITERATIONS, progress=False)
        predicted = model.filter(params, test, keep_rates=True, progress=False).predicted_rates
        bits = sd.metrics.bits_per_spike(test, predicted, BIN_WIDTH)
        print(f"{label}: {bits:.3f} bits a spike, after {time.perf_counter() - start:.0f} s in all")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
