"""The posterior over params, by one of three MCMC routes."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax.random as jr
import numpy as np

from snpf_dynamax._optional import require
from snpf_dynamax._types import Key, Params
from snpf_dynamax.inference.adf import ADF
from snpf_dynamax.inference.bpf import BPF
from snpf_dynamax.inference.ensemble import ParticleBackend
from snpf_dynamax.inference.grid import GridFilter
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.trials import is_batch, prepare_trials
from snpf_dynamax.learning.priors import Priors, observe, resolve_priors, sample_params
from snpf_dynamax.learning.space import named_leaves

if TYPE_CHECKING:
    from snpf_dynamax.models.ssm import PointProcessSSM

_START_SCATTER = 0.1


@dataclass(frozen=True)
class Chains:
    """Draws from the posterior over the trainable leaves.

    Attributes:
        samples: ``(chains, draws, ...)`` arrays, by names such as ``"emissions.centers"``.
        divergences: The share of NUTS transitions that diverged.
    """

    samples: dict[str, np.ndarray]
    divergences: float = 0.0

    def to_arviz(self) -> Any:
        """The draws as arviz's ``InferenceData``, or its ``DataTree`` from version 1."""
        arviz = require("arviz")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.samples)
        return arviz.from_dict({"posterior": self.samples})


def _scattered_start(site: Any = None, values: Any = None) -> Any:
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
    model: "PointProcessSSM",
    params: Params,
    props: Params,
    emissions: Any,
    inputs: Any = None,
    *,
    states: Any = None,
    backend: Backend | None = None,
    priors: Priors | None = None,
    key: Key | None = None,
    mask: Any = None,
    exposure: Any = None,
    num_warmup: int = 300,
    num_samples: int = 500,
    num_chains: int = 2,
    progress: bool = True,
) -> Chains:
    """Sample the trainable leaves, starting near ``params``.

    With ``states``, NUTS runs on the joint probability. Otherwise ``backend`` decides: NUTS for
    ``GridFilter`` (the default in one dimension) or ``ADF`` (the default in more), and PMMH for
    ``BPF``, which needs several times more samples. See ``resolve_priors`` for ``priors``, and
    ``model.filter`` for the data.
    """
    infer, resolved = require("numpyro.infer"), resolve_priors(params, props, priors)
    num_trials = len(prepare_trials(model.bind(params), emissions, inputs, mask, exposure))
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
    data = {"states": states, "backend": backend, "mask": mask, "exposure": exposure}

    def joint(filter_key: Key | None = None) -> None:
        if filter_key is not None and is_batch(emissions):
            filter_key = jr.split(filter_key, num_trials)  # shared noise would bias the product
        drawn = sample_params(params, props, priors)
        observe(model, drawn, emissions, inputs, key=filter_key, **data)

    start = _scattered_start(values=named_leaves(params))
    if is_noisy:
        from snpf_dynamax.learning.pmmh import PMMH  # it subclasses numpyro, which is an extra

        kernel: Any = PMMH(joint, start)
    else:
        size = sum(np.size(named_leaves(params)[name]) for name in resolved)
        kernel = infer.NUTS(joint, init_strategy=start, dense_mass=size <= 30, max_tree_depth=8)
    sampler = infer.MCMC(
        kernel,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method="sequential",
        progress_bar=progress,
    )
    sampler.run(jr.key(0) if key is None else key)
    draws = sampler.get_samples(group_by_chain=True)
    divergences = float(np.mean(sampler.get_extra_fields().get("diverging", 0)))
    return Chains({name: np.asarray(draws[name]) for name in resolved}, divergences)
