"""non_local_detector's decoder for sorted spikes, with each of three models of motion."""

import logging
import warnings

import non_local_detector as nld
import numpy as np
from non_local_detector import core
from non_local_detector.continuous_state_transitions import RandomWalk, Uniform
from non_local_detector.discrete_state_transitions import DiscreteStationaryDiagonal
from non_local_detector.initial_conditions import UniformInitialConditions
from non_local_detector.observation_models import ObservationModel
from numpy.typing import NDArray
from scipy import ndimage
from task import Estimates, Task

MODELS = ("walk", "contfrag", "directional")

_CELLS = {1: 100, 2: 40}  # along the longest side, by dimension
_KERNELS = (0.015, 0.03, 0.06)  # of the extent
_STEPS = (0.7, 1, 1.5, 2.5)  # times the tracked step, or half a cell if that is more
_DWELLS = {"contfrag": (100.0, 0.1), "directional": (3.0, 3.0)}  # seconds in each mode
_EXTENT = 100.0  # its defaults suit centimetres


def _transitions(model: str, step: float) -> list[list[RandomWalk | Uniform]]:
    walk = RandomWalk(movement_var=step**2)
    if model == "walk":
        return [[walk]]
    other = Uniform() if model == "contfrag" else walk
    return [[walk, other], [other, other]]


def _modes(model: str, dt: float) -> dict[str, object]:
    if model == "walk":
        return {}
    groups = (0, 1) if model == "directional" else (0, 0)
    stays = np.exp(-dt / np.array(_DWELLS[model]))
    return {
        "state_names": ["first", "second"],
        "discrete_initial_conditions": np.array([0.5, 0.5]),
        "continuous_initial_conditions_types": [UniformInitialConditions()] * 2,
        "discrete_transition_type": DiscreteStationaryDiagonal(diagonal_values=stays),
        "discrete_transition_stickiness": np.zeros(2),
        "observation_models": [ObservationModel(encoding_group=group) for group in groups],
    }


def _directions(path: NDArray, dt: float) -> NDArray:
    """Whether the animal runs up or down the path's long axis."""
    long_axis = np.linalg.eigh(np.atleast_2d(np.cov(path.T)))[1][:, -1]
    return (ndimage.gaussian_filter1d(path @ long_axis, 0.5 / dt, order=1) > 0).astype(int)


class _Fit:
    """Rate maps from one part, and their likelihood in another."""

    def __init__(
        self, task: Task, model: str, kernel: float, fitted: slice, decoded: slice
    ) -> None:
        self.model, rows = model, task.tracked(fitted)
        self.scale = _EXTENT / np.ptp(task.target[task.tracked(task.training)], axis=0).max()
        path = self.scale * task.target[rows].astype(float)
        cell = _EXTENT / _CELLS[path.shape[1]]
        tracked_step = np.sqrt(np.mean(np.diff(path, axis=0)[np.diff(rows) == 1] ** 2))
        self.step = float(max(tracked_step, cell / 2))
        self.decoder = nld.SortedSpikesDecoder(
            environments=nld.Environment(place_bin_size=cell),
            continuous_transition_types=_transitions(model, self.step),
            sampling_frequency=1 / task.dt,
            sorted_spikes_algorithm_params={
                "position_std": kernel * _EXTENT,
                "block_size": 2000,
                "disable_progress_bar": True,
            },
            **_modes(model, task.dt),
        )
        trains = [task.spike_times[task.spike_columns == x] for x in range(task.counts.shape[1])]
        labels = _directions(path, task.dt) if model == "directional" else None
        self.decoder.fit(task.edges[rows + 1], path, trains, encoding_group_labels=labels)
        edges = task.edges[decoded.start : decoded.stop + 1]
        self.log_likelihood = self.decoder.compute_log_likelihood(edges, None, None, trains)[:-1]

    def estimates(self, step: float) -> Estimates:
        """By its own filter and smoother, as its ``predict`` gives no causal posterior."""
        decoder = self.decoder
        decoder.initialize_continuous_state_transition(_transitions(self.model, step * self.step))
        inside = decoder.is_track_interior_state_bins_
        modes = decoder.state_ind_[inside]
        moves = decoder.continuous_state_transitions_[np.ix_(inside, inside)]
        moves = moves * decoder.discrete_state_transitions_[np.ix_(modes, modes)]
        causal = core.filter(decoder.initial_conditions_[inside], moves, self.log_likelihood)[1][0]
        places = np.tile(decoder.environments[0].place_bin_centers_, (modes.max() + 1, 1))
        places = places[inside] / self.scale
        smoothed = core.smoother(moves, causal)
        return Estimates(np.asarray(causal) @ places, np.asarray(smoothed) @ places)


def decode(task: Task, model: str) -> Estimates:
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    options, errors = [], []
    for kernel in _KERNELS:
        fit = _Fit(task, model, kernel, task.fitting, task.validation)
        for step in _STEPS:
            options.append((kernel, step))
            errors.append([task.validation_error(estimate) for estimate in fit.estimates(step)])
    for_causal, for_smoothed = (options[best] for best in np.argmin(errors, axis=0))
    found = {
        (kernel, step): _Fit(task, model, kernel, task.training, task.test).estimates(step)
        for kernel, step in {for_causal, for_smoothed}
    }
    return Estimates(found[for_causal].causal, found[for_smoothed].smoothed)
