"""Sampling each block of a posterior in the quickest way that is sound for it."""

from typing import NamedTuple

import jax.random as jr
import numpy as np
from jaxtyping import Float

from snpf_dynamax.bayes import importance
from snpf_dynamax.bayes.blocks import Block, Density
from snpf_dynamax.bayes.chains import Chains
from snpf_dynamax.bayes.laplace import Laplace, approximate, check_gradient
from snpf_dynamax.bayes.nuts import Nuts
from snpf_dynamax.core.keys import numpy_generator
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.types import Key

_REFITS = 2  # of a poor proposal; each costs a small part of a run of NUTS


class Sizes(NamedTuple):
    warmup: int
    samples: int
    chains: int


class _Sampled(NamedTuple):
    draws: Float[np.ndarray, "chains draws size"]
    divergences: float = 0.0
    pareto_k: float | None = None


class BlockSampler:
    def __init__(self, sizes: Sizes, method: str, key: Key, progress: bool) -> None:
        self._sizes, self._method, self._key, self._progress = sizes, method, key, progress
        self._rng = numpy_generator(key)
        self._nuts: dict[Density, Nuts] = {}

    def run(self, blocks: list[Block]) -> Chains:
        for block in blocks:
            if block.context.neuron in (None, 0):  # the other neurons run the same compiled code
                check_gradient(block)
        sampled, is_shown = [], self._progress and len(blocks) > 1
        with progress_bar(len(blocks), "Sampling", is_shown, "block") as bar:
            for number, block in enumerate(blocks):
                sampled.append(self._sample(block, jr.fold_in(self._key, number)))
                bar.update()
        ks = [each.pareto_k for each in sampled if each.pareto_k is not None]
        divergences = float(np.mean([each.divergences for each in sampled]))
        return Chains(self._by_leaf(blocks, sampled), divergences, max(ks, default=None))

    def _sample(self, block: Block, key: Key) -> _Sampled:
        sizes = self._sizes
        with progress_bar(None, "Finding the mode", self._progress, " gradients") as bar:
            laplace = approximate(block, bar.update)
        if self._method == "importance" and laplace.root.ndim == 1:
            raise ValueError(f'{len(laplace.mode)} tied numbers are too many to weigh; use "nuts"')
        if self._method != "nuts" and laplace.root.ndim == 2:
            weighted, laplace = self._weigh(block, laplace)
            if weighted.is_good or self._method == "importance":
                return _Sampled(weighted.chains(sizes.chains, self._rng), 0.0, weighted.pareto_k)
        if block.density not in self._nuts:
            self._nuts[block.density] = Nuts(block.density, sizes.warmup, sizes.samples)
        total = sizes.chains * (sizes.warmup + sizes.samples)
        with progress_bar(total, "NUTS", self._progress, "draw") as bar:
            nuts = self._nuts[block.density]
            return _Sampled(*nuts.run(block, laplace, sizes.chains, key, bar.update))

    def _weigh(self, block: Block, laplace: Laplace) -> tuple[importance.Weighted, Laplace]:
        count = self._sizes.chains * self._sizes.samples
        for _ in range(1 + _REFITS):
            with progress_bar(count, "Weighing draws", self._progress, "draw") as bar:
                weighted = importance.weigh(block, laplace, count, self._rng, bar.update)
            if weighted.is_good:
                break
            laplace = weighted.refitted(laplace)
        return weighted, laplace

    def _by_leaf(self, blocks: list[Block], sampled: list[_Sampled]) -> dict[str, np.ndarray]:
        """In the order of the params, with each neuron's draws as its row."""
        parts: dict[str, list[np.ndarray]] = {name: [] for name in blocks[0].density.start.values}
        for block, (draws, *_) in zip(blocks, sampled, strict=True):
            leaves = block.density.constrained(np.concatenate(draws), block.context)
            for name, values in leaves.items():
                shaped = np.asarray(values).reshape(*draws.shape[:2], *values.shape[1:])
                parts[name].append(shaped if block.context.neuron is None else shaped[:, :, None])
        return {name: np.concatenate(x, axis=2) if x[1:] else x[0] for name, x in parts.items()}
