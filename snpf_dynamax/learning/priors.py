"""Priors on params, and the model as a piece of any numpyro model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from snpf_dynamax._optional import require
from snpf_dynamax._tfp import tfb
from snpf_dynamax._types import Key, Params
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.trials import is_batch, prepare_trials
from snpf_dynamax.learning.space import Space, named_leaves, with_leaves
from snpf_dynamax.learning.supervised import complete_log_prob, observed_paths

if TYPE_CHECKING:
    from snpf_dynamax.models.ssm import PointProcessSSM

Priors = Mapping[str, Any]


def _default_prior(name: str, value: Any, constrainer: Any) -> Any:
    dist = require("numpyro.distributions")
    if constrainer is None:
        return dist.Normal(value, jnp.maximum(jnp.std(value), 1))
    if isinstance(constrainer, tfb.Exp | tfb.Softplus):
        return dist.LogNormal(jnp.log(value), 1.0)
    if name.endswith(("covariance", "covariances")):
        freedom = value.shape[-1] + 2.0
        return dist.Wishart(freedom, scale_matrix=value / freedom)
    raise ValueError(f"{name} has a constraint of its own; give it a prior in priors")


def resolve_priors(params: Params, props: Params, priors: Priors | None = None) -> dict[str, Any]:
    """A numpyro distribution for each trainable leaf: the one in ``priors``, or a weak default.

    The defaults are centred on ``params``. A positive leaf is log-normal with a factor of e, and a
    free one is normal with a standard deviation of 1, or its own entries' if that is larger.

    Args:
        params: The values, which give each leaf's shape.
        props: Which leaves are trainable.
        priors: By names such as ``"emissions.centers"``. Each is broadcast to its leaf's shape.
    """
    leaves, free = named_leaves(params), dict(Space.of(params, props).constrainers)
    if unknown := set(priors or {}) - set(free):
        raise ValueError(
            f"priors names {sorted(unknown)}, which is frozen or no leaf; "
            f"the trainable leaves are {list(free)}"
        )
    resolved = {}
    for name, constrainer in free.items():
        value = jnp.asarray(leaves[name])
        prior = (
            priors[name] if priors and name in priors else _default_prior(name, value, constrainer)
        )
        try:
            resolved[name] = prior.expand(value.shape[: value.ndim - prior.event_dim]).to_event()
        except (ValueError, AttributeError) as error:
            raise ValueError(
                f"the prior of {name} must be a numpyro distribution that fits shape {value.shape}"
            ) from error
    return resolved


def sample_params(params: Params, props: Params, priors: Priors | None = None) -> Params:
    """Inside a numpyro model: ``params`` with a sample site for each trainable leaf."""
    numpyro, resolved = require("numpyro"), resolve_priors(params, props, priors)
    return with_leaves(params, {name: numpyro.sample(name, p) for name, p in resolved.items()})


def observe(
    model: "PointProcessSSM",
    params: Params,
    emissions: Any,
    inputs: Any = None,
    *,
    states: Any = None,
    backend: Backend | None = None,
    key: Key | None = None,
    mask: Any = None,
    exposure: Any = None,
    name: str = "spikes",
) -> None:
    """Inside a numpyro model: a factor ``name`` for the counts, and for ``states`` if given.

    Without states, ``backend`` marginalises them. NUTS needs a deterministic one: ``GridFilter`` or
    ``ADF``. The other arguments are those of ``model.filter``.
    """
    if states is None:
        log_prob = model.marginal_log_prob(
            params, emissions, inputs, backend=backend, key=key, mask=mask, exposure=exposure
        )
    else:
        system = model.bind(params)
        trials = prepare_trials(system, emissions, inputs, mask, exposure)
        paths = observed_paths(system, trials, states if is_batch(emissions) else [states])
        log_prob = complete_log_prob(system, frozenset(params._fields), paths)
    require("numpyro").factor(name, log_prob)
