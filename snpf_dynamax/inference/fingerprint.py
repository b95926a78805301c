"""Telling whether a saved stream belongs to a model.

Walls, jumps and a user's own functions are not among the params, and how a release stores them
may change. So a file holds some states with what the model made of them, and the model that loads
it must give the same answers.
"""

import hashlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from snpf_dynamax.core.backend import Backend, Gaussian
from snpf_dynamax.core.linalg import safe_cholesky
from snpf_dynamax.core.types import Noise, Particles
from snpf_dynamax.models.bound import BoundModel

_PROBES = 96  # of each kind; the file stays small, and a wall that moves by 2% is likely met
_WIDENING = 3.0  # takes about half of an arena's points outside it
_TOLERANCE = 2e-5  # relative; above the rounding of another processor, below one bin's drift
_MAX_DISAGREEMENTS = 1  # rounding can put a point on the other side of a corner


class Probes(NamedTuple):
    """Questions for a model."""

    states: Particles
    noise: Noise


def digest(system: BoundModel, backend: Backend) -> str:
    """A hash of the backend's class and the model's numbers. Saved files hold it as it is here."""
    hashed = hashlib.sha256(type(backend).__name__.encode())
    for leaf in jax.tree.leaves((system.params, system.dt, system.tempering)):
        hashed.update(np.asarray(leaf).tobytes())
    return hashed.hexdigest()


@jax.jit
def draw_probes(system: BoundModel, last: Gaussian) -> Probes:
    """States from the start, from the latest posterior, and from well beyond both."""
    start_key, latest_key, noise_key = jr.split(jr.key(0), 3)
    white = jr.normal(latest_key, (system.state_dim, _PROBES), system.dtype)
    latest = last.mean[:, None] + safe_cholesky(last.covariance) @ white
    near = jnp.hstack([system.sample_initial(start_key, _PROBES), latest])
    middle = near.mean(axis=1, keepdims=True)
    states = jnp.hstack([near, middle + _WIDENING * (near - middle)])
    return Probes(states, jr.normal(noise_key, (system.noise_dim, states.shape[1]), system.dtype))


@jax.jit
def answers(system: BoundModel, probes: Probes) -> Float[Array, "questions probes"]:
    """Where each state is put by the walls, where it moves, the rates there, and any jumps."""
    inputs = None if system.input_dim is None else jnp.ones(system.input_dim, system.dtype)
    confined = system.confine(probes.states)
    moved = system.propagate(confined, probes.noise, inputs)
    unequal_weights = jnp.linspace(1, 2, system.num_neurons, dtype=system.dtype)
    rows = [confined, moved, unequal_weights @ system.log_rates(confined, inputs)]
    if (jumps := system.jumps()) is not None:
        chance, destinations = jumps
        count = confined.shape[1]
        rows += [jnp.full(count, chance), destinations[:, np.arange(count) % len(destinations.T)]]
    return jnp.vstack(rows)


def same_answers(saved: np.ndarray, current: np.ndarray) -> bool:
    """Whether two models answered alike."""
    if saved.shape != current.shape:
        return False
    sizes = np.median(np.abs(saved), axis=1, keepdims=True)
    close = np.isclose(current, saved, _TOLERANCE, _TOLERANCE * sizes, equal_nan=True)
    return int((~close).any(axis=0).sum()) <= _MAX_DISAGREEMENTS
