"""Random keys as users give them."""

import jax
import jax.random as jr
import numpy as np

from snpf_dynamax.core.types import Key


def typed_key(key: Key | None) -> Key:
    """``key`` in JAX's typed form. The default is ``jax.random.key(0)``."""
    if key is None:
        return jr.key(0)
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32:
        return jr.wrap_key_data(key)
    raise ValueError(f"key is {key!r}; give a JAX key such as jax.random.key(0)")


def numpy_generator(key: Key) -> np.random.Generator:
    """For the draws that NumPy makes, seeded by ``key``."""
    return np.random.default_rng(np.asarray(jr.key_data(key)))
