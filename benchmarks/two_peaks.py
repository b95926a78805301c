"""Draws the picture of a two-peaked posterior in docs/calibrated.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import snpf_dynamax as sd

model = sd.PointProcessSSM(
    sd.OrnsteinUhlenbeck(1.0, 2**0.5), sd.GaussianTuning([[0.0]], 0.4, 40.0), 1e-3
)
params, silence = model.initialize()[0], np.zeros((1000, 1))
exact = model.filter(params, silence, backend=sd.GridFilter(), keep_particles=True)
nodes = np.asarray(exact.particles[-1, :, 0])
backends = {
    "EKSPF": sd.EKSPF(4000),
    "CalibratedNPF, reshape=False": sd.CalibratedNPF(4000, reshape=False),
    "CalibratedNPF": sd.CalibratedNPF(4000),
}
figure = Figure(figsize=(10, 2.8), layout="constrained")
for axes, (name, backend) in zip(figure.subplots(1, 3, sharey=True), backends.items(), strict=True):
    particles = model.filter(params, silence, backend=backend, keep_particles=True).particles[
        -1, :, 0
    ]
    axes.hist(particles, np.linspace(-4, 4, 41), density=True, label="particles")
    axes.plot(nodes, exact.weights[-1] / (nodes[1] - nodes[0]), "k", label="exact")
    axes.set(title=name, xlabel="x", xlim=(-4, 4))
figure.axes[0].set_ylabel("density")
figure.axes[0].legend(fontsize="small")
sd.plotting.save(figure, Path(__file__).parents[1] / "docs" / "pictures" / "two-peaks.png")
