"""numpyro's NUTS, from a block's mode and with its Laplace covariance as the metric."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PyTree

from snpf_dynamax.bayes.blocks import Block, Context, Density
from snpf_dynamax.bayes.laplace import Laplace
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.types import Key, Scalar

_MAX_TREE_DEPTH = 8  # each leapfrog step may filter the whole recording
_TARGET_ACCEPTANCE = 0.85  # a little cautious, as only skewed posteriors come here by default


class Run(NamedTuple):
    draws: Float[np.ndarray, "chains draws size"]
    divergences: float


def _placed(laplace: Laplace, white: Array | np.ndarray) -> Array:
    return laplace.mode + (
        white * laplace.root if laplace.root.ndim == 1 else white @ laplace.root.T
    )


class Nuts:
    """One compilation for all the blocks of a density."""

    def __init__(self, density: Density, num_warmup: int, num_samples: int) -> None:
        def potential(laplace: Laplace, context: Context) -> Callable[[Array], Scalar]:
            return lambda white: -density(_placed(laplace, white), context)

        begin, advance = require("numpyro.infer.hmc").hmc(potential_fn_gen=potential, algo="NUTS")

        def first_state(white: Array, key: Key, arguments: tuple[Laplace, Context]) -> PyTree:
            return begin(
                white,
                num_warmup,
                step_size=0.5,
                target_accept_prob=_TARGET_ACCEPTANCE,
                max_tree_depth=_MAX_TREE_DEPTH,
                model_args=arguments,
                rng_key=key,
            )

        self._begin, self._advance = jax.jit(first_state), jax.jit(advance)
        self._num_warmup, self._total = num_warmup, num_warmup + num_samples

    def run(
        self, block: Block, laplace: Laplace, chains: int, key: Key, report: Callable[[], object]
    ) -> Run:
        """The chains start a deviation apart, so that R-hat has something to test."""
        laplace = Laplace(*map(block.as_array, laplace))
        arguments = jax.device_put((laplace, block.context))
        draws = np.empty((chains, self._total, len(laplace.mode)), laplace.mode.dtype)
        diverged = np.empty(draws.shape[:2], bool)
        for chain, (start_key, chain_key) in enumerate(jr.split(key, (chains, 2))):
            white = jr.normal(start_key, laplace.mode.shape, laplace.mode.dtype)
            state = self._begin(white, chain_key, arguments)
            for draw in range(self._total):
                state = self._advance(state, arguments)
                draws[chain, draw], diverged[chain, draw] = state.z, state.diverging
                report()
        kept = np.s_[:, self._num_warmup :]
        return Run(np.asarray(_placed(laplace, draws[kept])), float(diverged[kept].mean()))
