"""What a fitted decoder says of each unit: its rate map, and its share of the information."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from snpf_dynamax.core.angles import short_way
from snpf_dynamax.decoder.designs import GraphDesign, MapDesign
from snpf_dynamax.decoder.fitted import Member
from snpf_dynamax.models.graphs.walk import GraphWalk

_STATE_SPACING = 0.025  # of the extent, about; a narrower kernel would show each state
_REACH = 0.07  # of the extent; no gap among the states of a visited area is wider
_SAMPLES = 2000  # of a Gaussian state; shares are then right to a few percent


class Maps(NamedTuple):
    axes: list[NDArray]
    rates: Float[np.ndarray, "units *grid"]
    """Spikes a second, with the last axis along x. NaN is where the animal never came."""


def rate_maps(member: Member, size: int) -> Maps | None:
    """In the behaviour's units, if it has one or two columns and the model has maps."""
    model = member.model
    arena, emissions = model.dynamics.arena, model.initialize()[0].emissions
    if arena is None or arena.dim > 2:
        return None
    axes = [np.linspace(low, high, size) for low, high in zip(*arena.bounds(), strict=True)]
    points = np.reshape(np.meshgrid(*axes), (arena.dim, -1))
    if isinstance(walk := model.dynamics, GraphWalk):
        # States at one place differ in velocity, and each counts by the time spent in it.
        offsets = np.asarray(walk.nodes.points)[: arena.dim, :, None] - points[:, None]
        offsets = short_way(offsets) if arena.periodic else offsets
        distances = np.linalg.norm(offsets, axis=0) / walk.nodes.scales[0]
        weights = (
            walk.occupancy[:, None] * np.exp(-((distances / _STATE_SPACING) ** 2) / 2) + 1e-300
        )
        rates = np.asarray(emissions.rates) @ (weights / weights.sum(axis=0))
        is_inside = distances.min(axis=0) < _REACH
    else:
        states = jnp.pad(points, ((0, model.state_dim - arena.dim), (0, 0)))
        rates = np.exp(model.intensity.log_rates(emissions, states, None))
        is_inside = arena.contains(states[: arena.dim])
    if arena.periodic:
        axes = [member.behaviour.frame.scale * axes[0]]
    return Maps(axes, np.where(is_inside, rates, np.nan).reshape(-1, *[size] * arena.dim))


def information_shares(member: Member) -> Float[np.ndarray, " units"]:
    """Skaggs's information in each unit's spikes for each second, times its tempering."""
    design = member.design
    if isinstance(design, GraphDesign):
        rates, occupancy = design.rates, design.occupancy
    else:
        model = member.standard_model
        if isinstance(design, MapDesign):
            states = design.destinations[:, : model.state_dim]
        else:
            rng = np.random.default_rng(0)
            states = rng.multivariate_normal(
                design.mean, design.covariance, _SAMPLES, check_valid="ignore"
            )
        rates = np.exp(model.bind(model.initialize()[0]).log_rates(jnp.asarray(states.T), None))
        occupancy = np.full(len(states), 1 / len(states))
    rates = np.maximum(rates, 1e-30)
    nats = (rates * np.log(rates / (rates @ occupancy)[:, None])) @ occupancy
    told = design.tempering * np.maximum(nats, 1e-30)
    return told / told.sum()
