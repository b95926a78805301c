"""Backends by the names that the command and the decoder's settings use."""

from snpf_dynamax.backends.adf.filter import ADF
from snpf_dynamax.backends.bpf import BPF
from snpf_dynamax.backends.calibrated.npf import CalibratedNPF
from snpf_dynamax.backends.graph import GraphFilter
from snpf_dynamax.backends.grid.grid_filter import GridFilter
from snpf_dynamax.backends.peers.conditional_moments import ConditionalMoments
from snpf_dynamax.backends.peers.smc import CuthbertPF, TFPParticleFilter
from snpf_dynamax.backends.snpf.filters import EKSPF
from snpf_dynamax.core.backend import Backend

_WITH_PARTICLES = {
    "calibrated": CalibratedNPF,
    "ekspf": EKSPF,
    "bpf": BPF,
    "cuthbert": CuthbertPF,
    "tfp": TFPParticleFilter,
}


def make_backend(name: str, num_particles: int = 1000, grid_points: int | None = None) -> Backend:
    """The backend of this name. Each uses the size that applies to it."""
    if name == "adf":
        return ADF()
    if name == "graph":
        return GraphFilter()
    if name == "grid":
        return GridFilter(grid_points)
    if name == "dynamax":
        return ConditionalMoments()
    return _WITH_PARTICLES[name](num_particles)
