"""Array shapes used throughout. Ensembles keep the particle axis last, which is faster."""

from typing import Any, TypeAlias

from jaxtyping import Array, Float, PRNGKeyArray

Key: TypeAlias = PRNGKeyArray
Params: TypeAlias = Any  # a NamedTuple of arrays, whose fields depend on the component
Scalar: TypeAlias = Float[Array, ""]
State: TypeAlias = Float[Array, " dim"]
Covariance: TypeAlias = Float[Array, "dim dim"]
Particles: TypeAlias = Float[Array, "dim particles"]
PerParticle: TypeAlias = Float[Array, " particles"]
PerNeuron: TypeAlias = Float[Array, " neurons"]
Inputs: TypeAlias = Float[Array, " input_dim"] | None
