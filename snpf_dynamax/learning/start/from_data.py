"""Choosing the start that suits a model's components and the data in hand."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

from snpf_dynamax.core.keys import numpy_generator
from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.core.types import Key, Params, Props
from snpf_dynamax.core.warnings import FitWarning, warn
from snpf_dynamax.inference.data import Data, PerBin, refuse_marks
from snpf_dynamax.learning.scales import extent_of
from snpf_dynamax.learning.start import tuning
from snpf_dynamax.learning.start.latent import latent, with_shared_noise
from snpf_dynamax.learning.start.modes import steps_by_mode
from snpf_dynamax.learning.start.motion import Step, motion
from snpf_dynamax.learning.start.tables import LeafValues, by_bin, shaped_like
from snpf_dynamax.learning.supervised import tracked_paths
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.component import Component
from snpf_dynamax.models.intensities.log_linear import LogLinear
from snpf_dynamax.models.intensities.rate_maps import RateMaps
from snpf_dynamax.models.intensities.tuning_curves import GaussianTuning, VonMisesTuning

Part = TypeVar("Part", bound=Component)

_PROBES = 1024  # states over which a random field's mean rate is taken
_ROUGHNESS = 0.3  # of a random map's log rates: enough to tell the places apart


def start_from_data(
    system: BoundModel, props: Props, data: Data, states: PerBin, key: Key
) -> Params:
    """The system's params, with those of its trainable leaves that the data suggest."""
    refuse_marks(system, "a start from data", "build the components with a guess, and fit them")
    dt, params = float(system.dt), jax.device_get(system.params)
    trials = data.trials(system)
    spikes = [by_bin(trial, dt) for trial in trials]
    is_log_linear = isinstance(_innermost(system.intensity), LogLinear)
    extent = extent_of(system, params).leading(system.rate_dim)
    moves: LeafValues = {}
    if states is not None:
        least_dim = 1 if is_log_linear else system.rate_dim
        paths = tracked_paths(system, data, trials, states, least_dim)
        if paths[0].shape[1] < system.rate_dim:
            paths = with_shared_noise(paths, spikes, extent)
        places = np.concatenate(paths)[:, : system.rate_dim]
        rates = _at_states(system, places, TuningStats.concatenate(spikes))
        moves = _motion(system, Step.along(paths, system.periodic), paths, 1, key)
    elif is_log_linear:
        rates, paths, step, bins_in_a_row = latent(spikes, extent, dt)
        moves = _motion(system, step, paths, bins_in_a_row, key)
    else:
        rates = _at_random(system, TuningStats.concatenate(spikes), key)
    if not rates:
        warn(
            f"{type(system.intensity).__name__} has no start from data, so it keeps its own values",
            FitWarning,
        )
    return system.params._replace(
        dynamics=_with(system.params.dynamics, props.dynamics, moves),
        emissions=_with(system.params.emissions, props.emissions, rates),
    )


def has_blind_coordinates(system: BoundModel, tracked: int) -> bool:
    """Whether log-linear rates ignore the coordinates after so many, which no fit could change."""
    if not isinstance(_innermost(system.intensity), LogLinear) or system.rate_dim <= tracked:
        return False
    return not np.any(system.params.emissions.weights[:, tracked:])


def _motion(
    system: BoundModel, step: Step | None, paths: list[tuning.Points], bins_in_a_row: int, key: Key
) -> LeafValues:
    params, dt = jax.device_get(system.params.dynamics), float(system.dt)
    if step is None or len(step.mean) != system.state_dim - bool(system.num_modes):
        return {}
    if not system.num_modes:
        return motion(_innermost(system.dynamics), params, step.shortened(bins_in_a_row), dt)
    modes = system.switching._each(params)
    if len({b"".join(x.tobytes() for x in jax.tree.leaves(own)) for _, own in modes}) > 1:
        return {}  # the user has said how they differ
    rows_in_a_second = 1 / (dt * bins_in_a_row)
    steps = steps_by_mode(paths, step, len(modes), rows_in_a_second, numpy_generator(key))
    moves: LeafValues = {}
    for name, (mode, own), own_step in zip(system.switching.names, modes, steps, strict=True):
        leaves = motion(_innermost(mode), own, own_step.shortened(bins_in_a_row), dt)
        moves |= {f"{name}_{leaf}": value for leaf, value in leaves.items()}
    return moves


def _innermost(component: Part) -> Part:
    return _innermost(component.inner) if hasattr(component, "inner") else component


def _with(params: Params, props: Props, values: LeafValues) -> Params:
    changes = {
        name: jnp.asarray(shaped_like(np.asarray(leaf), values[name]), leaf.dtype)
        for name, leaf in params._asdict().items()
        if name in values and getattr(props, name).trainable
    }
    return params._replace(**changes)


def _at_states(system: BoundModel, states: tuning.Points, spikes: TuningStats) -> LeafValues:
    known, intensity = np.isfinite(states).all(axis=1), _innermost(system.intensity)
    states, spikes = states[known], spikes[known]
    params = system.params.emissions
    if isinstance(intensity, LogLinear):
        return tuning.slopes(states, spikes)
    if isinstance(intensity, GaussianTuning | VonMisesTuning):
        by_place = tuning.Map.from_states(states, spikes, isinstance(intensity, VonMisesTuning))
        return tuning.fields(by_place, hasattr(params, "baselines"))
    if isinstance(intensity, RateMaps):
        by_place = tuning.Map.from_states(states, spikes, intensity.periodic)
        return {"rates": tuning.rates_at(by_place, intensity._nodes(params.rates.shape[1:]))}
    return {}


def _at_random(system: BoundModel, spikes: TuningStats, key: Key) -> LeafValues:
    """Fields anywhere that the state goes, which give each neuron its mean rate."""
    intensity, params = _innermost(system.intensity), system.params.emissions
    if isinstance(intensity, RateMaps):
        noise = np.exp(_ROUGHNESS * np.asarray(jr.normal(key, params.rates.shape)))
        return {"rates": (noise.T * spikes.mean_rates).T}
    if not isinstance(intensity, GaussianTuning | VonMisesTuning):
        return {}
    (centre, spread), count = extent_of(system, system.params), _PROBES + system.num_neurons
    noise_key, arena_key = jr.split(key)
    points = centre + spread * np.asarray(jr.normal(noise_key, (count, system.state_dim)))
    if system.arena is not None:
        points[:, : system.arena.dim] = system.arena.sample(arena_key, count).T
    centers = points[_PROBES:, : system.rate_dim]
    scattered = params._replace(centers=centers.reshape(params.centers.shape))
    means = np.exp(intensity.log_rates(scattered, points[:_PROBES].T, None)).mean(axis=1)
    factors = spikes.mean_rates / np.maximum(means, 1e-6 * params.peak_rates)
    heights = [name for name in ("peak_rates", "baselines") if hasattr(params, name)]
    return {"centers": centers, **{name: factors * getattr(params, name) for name in heights}}
