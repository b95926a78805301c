"""The posterior over params, by one of three MCMC routes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypedDict

import jax.random as jr
import numpy as np
from jaxtyping import Array, PyTree

from snpf_dynamax.backends.adf import ADF
from snpf_dynamax.backends.bpf import BPF
from snpf_dynamax.backends.grid.grid_filter import GridFilter
from snpf_dynamax.backends.particles.base import ParticleBackend
from snpf_dynamax.bayes.particle_marginal import PMMH
from snpf_dynamax.bayes.priors import Priors, observe, resolve_priors, sample_params
from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.keys import typed_key
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.types import Key, Params, Props
from snpf_dynamax.inference.data import Emissions, PerBin
from snpf_dynamax.learning.space import named_leaves
from snpf_dynamax.ssm import PointProcessSSM

if TYPE_CHECKING:
    import arviz

_START_SCATTER = 0.1  # unconstrained; wider than most posteriors, and within the same mode
_MAX_DENSE_MASS = 30  # numbers; a few hundred warm-up draws cannot estimate a larger matrix
_MAX_TREE_DEPTH = 8  # each leapfrog step may filter the whole recording


class SamplingOptions(TypedDict, total=False):
    """The keywords of ``run_mcmc``, less ``priors``."""

    states: PerBin
    backend: Backend | None
    key: Key | None
    mask: PerBin
    exposure: PerBin
    num_warmup: int
    num_samples: int
    num_chains: int
    progress: bool


@dataclass(frozen=True)
class Chains:
    """Draws from the posterior over the trainable leaves.

    Attributes:
        samples: ``(chains, draws, ...)`` arrays, by names such as ``"emissions.centers"``.
        divergences: The share of NUTS transitions that diverged.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> chains = sd.bayes.Chains({"dynamics.tau": np.ones((2, 500))})
        >>> chains
        Chains(samples={'dynamics.tau': <array 2x500>}, divergences=0)
    """

    samples: dict[str, np.ndarray]
    divergences: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.samples.values())).shape[:2]

    def __repr__(self) -> str:
        return describe("Chains", vars(self))

    def to_arviz(self) -> "arviz.InferenceData":
        """Hand the draws to arviz.

        Returns:
            Its ``InferenceData``, or its ``DataTree`` from version 1.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> chains = sd.bayes.Chains({"dynamics.tau": np.ones((2, 500))})
            >>> chains.to_arviz().posterior["dynamics.tau"].dims
            ('chain', 'draw')
        """
        arviz = require("arviz")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.samples)
        return arviz.from_dict({"posterior": self.samples})


def _scattered_start(site: PyTree = None, *, values: dict[str, Array]) -> Callable | Array | None:
    """Start each chain near the given params, but apart, so that R-hat has something to test."""
    if site is None:
        return partial(_scattered_start, values=values)
    if site["type"] != "sample" or site["is_observed"]:
        return None
    support, value = site["fn"].support, values[site["name"]]
    if not np.all(support(value)):
        return require("numpyro.infer").init_to_median(site)
    transform = require("numpyro.distributions").biject_to(support)
    free = transform.inv(value)
    return transform(free + _START_SCATTER * jr.normal(site["kwargs"]["rng_key"], free.shape))


def run_mcmc(
    model: PointProcessSSM,
    params: Params,
    props: Props,
    emissions: Emissions,
    inputs: PerBin = None,
    *,
    states: PerBin = None,
    backend: Backend | None = None,
    priors: Priors | None = None,
    key: Key | None = None,
    mask: PerBin = None,
    exposure: PerBin = None,
    num_warmup: int = 300,
    num_samples: int = 500,
    num_chains: int = 2,
    progress: bool = True,
) -> Chains:
    """Sample the posterior of the trainable leaves.

    Args:
        model: The model.
        params: Near where the chains start, and the values of the frozen leaves.
        props: Which leaves to sample.
        emissions: As in ``model.filter``.
        inputs, key, mask, exposure: Likewise.
        states: If they were observed. NUTS then runs on the joint probability.
        backend: What sums the states out otherwise. NUTS runs on ``GridFilter`` (the default in one
            dimension) or ``ADF`` (the default in more), and PMMH on ``BPF``, which needs several
            times more samples.
        priors: As in ``resolve_priors``.
        num_warmup: The draws of each chain that tune the sampler, and are dropped.
        num_samples: The draws of each chain that are kept.
        num_chains: At least two, for a verdict.
        progress: Show a bar.

    Returns:
        The draws.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]], 2.3), dt=0.1)
        >>> params, props = model.initialize()
        >>> props.dynamics.sigma.trainable = props.emissions.weights.trainable = False
        >>> counts, options = np.ones((50, 1)), {"states": np.zeros((50, 1)), "progress": False}
        >>> chains = sd.bayes.run_mcmc(model, params, props, counts, **options)
        >>> print(f"{np.exp(chains.samples['emissions.biases']).mean():.0f} Hz")
        10 Hz

    References:
        Hoffman and Gelman (2014), The No-U-Turn Sampler.
    """
    infer, resolved = require("numpyro.infer"), resolve_priors(params, props, priors)
    if backend is None:
        backend = GridFilter() if model.state_dim == 1 else ADF()
    is_noisy = states is None and isinstance(backend, ParticleBackend)
    if is_noisy and not (isinstance(backend, BPF) and backend.localize is False):
        raise ValueError(
            f"the likelihood of {type(backend).__name__} is noisy and biased, so MCMC on it would "
            "be wrong; use GridFilter, ADF or a BPF without localisation"
        )
    if states is None:
        backend = backend.configure(model.bind(params))

    def joint(filter_key: Key | None = None) -> None:
        drawn = sample_params(params, props, priors)
        observe(
            model,
            drawn,
            emissions,
            inputs,
            states=states,
            backend=backend,
            key=filter_key,
            mask=mask,
            exposure=exposure,
        )

    leaves = named_leaves(params)
    start = _scattered_start(values=leaves)
    if is_noisy:
        kernel = PMMH(joint, start)
    else:
        is_small = sum(np.size(leaves[name]) for name in resolved) <= _MAX_DENSE_MASS
        kernel = infer.NUTS(
            joint, init_strategy=start, dense_mass=is_small, max_tree_depth=_MAX_TREE_DEPTH
        )
    sampler = infer.MCMC(
        kernel,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method="sequential",
        progress_bar=progress,
    )
    sampler.run(typed_key(key))
    draws = sampler.get_samples(group_by_chain=True)
    divergences = float(np.mean(sampler.get_extra_fields().get("diverging", 0)))
    return Chains({name: np.asarray(draws[name]) for name in resolved}, divergences)
