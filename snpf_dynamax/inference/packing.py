"""A stream's outputs in one array, as each array fetched costs about as much as a bin's work."""

import os
import time
from dataclasses import dataclass, field
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from snpf_dynamax.inference.outputs import Outputs

_POLL_SECONDS = 1e-3  # longer than a usual bin takes; slower work need not hold a core


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """The outputs of some bins, side by side."""

    values: Float[Array, "bins numbers"]
    layout: PyTreeDef = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    @classmethod
    def from_outputs(cls, outputs: Outputs) -> "Packed":
        leaves, layout = jax.tree.flatten(outputs)
        values = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
        return cls(values, layout, tuple(leaf.shape[1:] for leaf in leaves))

    def fetch(self, count: int) -> Float[np.ndarray, "count numbers"]:
        """The first ``count`` rows. It polls at first, as a sleeping thread is slow to wake."""
        if hasattr(os, "sched_yield"):
            deadline = time.perf_counter() + _POLL_SECONDS
            is_ready = self.values.is_ready  # type: ignore[attr-defined]
            while not is_ready() and time.perf_counter() < deadline:
                os.sched_yield()
        return np.asarray(self.values)[:count]

    def unpack(self, rows: Float[np.ndarray, "count numbers"]) -> Outputs:
        """The outputs in ``rows``, which are laid out like ``values``."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(rows[:, start : start + prod(shape)].reshape(len(rows), *shape))
            start += prod(shape)
        return jax.tree.unflatten(self.layout, leaves)
