"""Array shapes used throughout. Ensembles keep the particle axis last, which is faster."""

from typing import TypeAlias

from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

Key: TypeAlias = PRNGKeyArray
Params: TypeAlias = PyTree
"""Nested NamedTuples of arrays, whose fields depend on the components."""
Props: TypeAlias = PyTree
"""The same nest, with dynamax's ``ParameterProperties`` in place of each array."""

Scalar: TypeAlias = Float[Array, ""]
Index: TypeAlias = Int[Array, ""]
State: TypeAlias = Float[Array, " dim"]
States: TypeAlias = Float[Array, "bins dim"]
Covariance: TypeAlias = Float[Array, "dim dim"]
Inputs: TypeAlias = Float[Array, " input_dim"] | None

Particles: TypeAlias = Float[Array, "dim particles"]
PerParticle: TypeAlias = Float[Array, " particles"]
Noise: TypeAlias = Float[Array, "noise_dim particles"]
Scale: TypeAlias = Float[Array, " dim"] | Float[Array, "dim noise_dim"]
"""The loading of standard normal noise: a matrix, or just its diagonal."""

PerNeuron: TypeAlias = Float[Array, " neurons"]
LogRates: TypeAlias = Float[Array, "neurons particles"]
History: TypeAlias = Float[Array, "..."] | None
"""An intensity's summary of past spikes."""
