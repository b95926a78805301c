"""Other libraries' filters as ordinary backends, for comparison on any model."""

from snpf_dynamax.backends.peers.conditional_moments import ConditionalMoments
from snpf_dynamax.backends.peers.smc import CuthbertPF, TFPParticleFilter

__all__ = ["ConditionalMoments", "CuthbertPF", "TFPParticleFilter"]
