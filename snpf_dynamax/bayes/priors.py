"""Priors on params, and the model as a piece of any numpyro model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.tfp import tfb
from snpf_dynamax.core.types import Key, Params, Props
from snpf_dynamax.inference.data import Data, Emissions, PerBin
from snpf_dynamax.learning.space import Groups, Space, named_leaves, with_leaves
from snpf_dynamax.learning.supervised import complete_log_prob, observed_paths
from snpf_dynamax.ssm import PointProcessSSM

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Priors: TypeAlias = Mapping[str, "Distribution"]


def _default_prior(name: str, value: Array, constrainer: "tfb.Bijector | None") -> "Distribution":
    dist = require("numpyro.distributions")
    if constrainer is None:
        return dist.Normal(value, jnp.maximum(jnp.std(value), 1))
    if isinstance(constrainer, tfb.Exp | tfb.Softplus):
        return dist.LogNormal(jnp.log(value), 1.0)
    if name.endswith(("covariance", "covariances")):
        freedom = value.shape[-1] + 2.0
        return dist.Wishart(freedom, scale_matrix=value / freedom)
    raise ValueError(f"{name} has a constraint of its own; give it a prior in priors")


def resolve_priors(
    params: Params, props: Props, priors: Priors | None = None
) -> dict[str, "Distribution"]:
    """A numpyro distribution for each trainable leaf: the one in ``priors``, or a weak default.

    The defaults are centred on ``params``. A positive leaf is log-normal with a factor of e, and a
    free one is normal with a standard deviation of 1, or its own entries' if that is larger.

    Args:
        params: The values, which give each leaf's shape.
        props: Which leaves are trainable.
        priors: By names such as ``"emissions.centers"``. Each is broadcast to its leaf's shape.

    Returns:
        The priors by name.

    Example:
        >>> import snpf_dynamax as sd
        >>> priors = sd.bayes.resolve_priors(*sd.scenarios.place_cells_1d().initialize())
        >>> priors["emissions.centers"].event_shape
        (10, 1)
    """
    leaves, free = named_leaves(params), dict(Space.of(params, props).constrainers)
    priors = priors or {}
    if unknown := set(priors) - set(free):
        raise ValueError(
            f"priors names {sorted(unknown)}, which is frozen or no leaf; "
            f"the trainable leaves are {list(free)}"
        )
    resolved = {}
    for name, constrainer in free.items():
        value = jnp.asarray(leaves[name])
        prior = priors[name] if name in priors else _default_prior(name, value, constrainer)
        try:
            resolved[name] = prior.expand(value.shape[: value.ndim - prior.event_dim]).to_event()
        except (ValueError, AttributeError) as error:
            raise ValueError(
                f"the prior of {name} must be a numpyro distribution that fits shape {value.shape}"
            ) from error
    return resolved


def sample_params(params: Params, props: Props, priors: Priors | None = None) -> Params:
    """Inside a numpyro model: ``params`` with a sample site for each trainable leaf.

    Args:
        params, props, priors: As in ``resolve_priors``.

    Returns:
        The drawn params.

    Example:
        >>> import numpyro, snpf_dynamax as sd
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     drawn = sd.bayes.sample_params(*sd.scenarios.place_cells_1d().initialize())
        >>> list(sites)[:3]
        ['dynamics.tau', 'dynamics.sigma', 'emissions.centers']
    """
    numpyro, resolved = require("numpyro"), resolve_priors(params, props, priors)
    return with_leaves(params, {name: numpyro.sample(name, p) for name, p in resolved.items()})


def observe(
    model: PointProcessSSM,
    params: Params,
    emissions: Emissions,
    inputs: PerBin = None,
    *,
    states: PerBin = None,
    backend: Backend | None = None,
    key: Key | None = None,
    mask: PerBin = None,
    exposure: PerBin = None,
    name: str = "spikes",
) -> None:
    """Inside a numpyro model: a factor for the counts, and for the states if they were observed.

    Args:
        model: The model.
        params: Its params, such as ``sample_params`` draws.
        emissions: As in ``model.marginal_log_prob``.
        inputs, key, mask, exposure: Likewise.
        states: ``(bins, dim)``, if they were observed.
        backend: What sums the states out otherwise. NUTS needs a deterministic one: ``GridFilter``
            or ``ADF``.
        name: The factor's name.

    Example:
        >>> import numpy as np, numpyro, snpf_dynamax as sd
        >>> model, silence = sd.scenarios.place_cells_1d(), np.zeros((50, 10))
        >>> with numpyro.handlers.trace() as sites:
        ...     sd.bayes.observe(model, model.initialize()[0], silence, backend=sd.ADF())
        >>> print(f"{sites['spikes']['fn'].log_factor:.2f}")
        -0.75
    """
    if states is None:
        log_prob = model.marginal_log_prob(
            params, emissions, inputs, backend=backend, key=key, mask=mask, exposure=exposure
        )
    else:
        system = model.bind(params)
        paths = observed_paths(system, Data(emissions, inputs, mask, exposure), states)
        log_prob = complete_log_prob(system, Groups(), paths)
    require("numpyro").factor(name, log_prob)
