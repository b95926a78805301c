"""``PointProcessSSM``. Its methods document the package's main calls, and hand the work on."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Self, TypedDict, Unpack, overload

import jax
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from snpf_dynamax.backends.bpf import BPF
from snpf_dynamax.backends.calibrated.npf import CalibratedNPF
from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.code_space import make_room
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.keys import typed_key
from snpf_dynamax.core.marked_spikes import MarkedSpikes
from snpf_dynamax.core.posterior import Posterior, count_moments
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.pytrees import is_concrete
from snpf_dynamax.core.tfp import tfd
from snpf_dynamax.core.types import History, Inputs, Key, Params, Props, Scalar, State, States
from snpf_dynamax.inference import batches, particle_smoothing, paths
from snpf_dynamax.inference.configuring import configured
from snpf_dynamax.inference.data import Counts, Data, Emissions, PerBin
from snpf_dynamax.inference.forecast import Forecast
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.static import decode_static
from snpf_dynamax.inference.stream import Stream
from snpf_dynamax.inference.trials import Matrix
from snpf_dynamax.learning import em, sgd, supervised
from snpf_dynamax.learning.online.as_bins_arrive import LearningStream
from snpf_dynamax.learning.online.learner import Model, Rule, Truncation
from snpf_dynamax.learning.online.one_pass import OnlineFit, fit_online
from snpf_dynamax.learning.optimizers import Optimizer
from snpf_dynamax.learning.scales import note_naturals
from snpf_dynamax.learning.space import Space
from snpf_dynamax.learning.start.from_data import start_from_data
from snpf_dynamax.learning.tempering import tempering_factor
from snpf_dynamax.models import conditionals, params_file
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.default_start import warn_if_far_from_the_fields
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.initial import Initial
from snpf_dynamax.models.intensities.base import Intensity
from snpf_dynamax.models.parts import Parts

# isort: split
from dynamax.ssm import SSM  # after TFP, whose import explains its failure

_LEARNING_PARTICLES = 128  # learning averages over many bins, so it needs few


def _usual_for_learning(dynamics: Dynamics) -> Backend:
    # Only weights carry the derivative of a change of mode, and few particles ever make one.
    return BPF() if dynamics._num_modes else CalibratedNPF(_LEARNING_PARTICLES)


class _RunOptions(TypedDict, total=False):
    backend: Backend | None
    key: Key | None
    mask: PerBin
    exposure: PerBin
    mesh: Mesh | None
    progress: bool


class _KeepOptions(_RunOptions, total=False):
    keep_rates: bool
    keep_mass: bool
    keep_predicted: bool


class _SmootherOptions(_KeepOptions, total=False):
    by_particles: bool | None
    num_paths: int


class _FilterOptions(_KeepOptions, total=False):
    keep_particles: bool


class PointProcessSSM(SSM):
    """A hidden diffusion seen through Poisson spikes, as a ``dynamax.ssm.SSM``.

    The state follows ``dx = f(x) dt + L(x) dw``, and neuron ``d`` fires at the rate ``g_d(x)``.
    Every dynamax method works with dynamax's arguments alone, on the default backend and the key
    ``jax.random.key(0)``.

    Args:
        dynamics: ``f``, ``L`` and any walls.
        intensity: ``g``.
        dt: The bin width in seconds.
        initial: The state in bin 0; by default, the one that the dynamics suggest. A warning says
            if that lies far from the fields.
        tempering: A power on the likelihood, as a number or one for each neuron. Below one it
            makes filters doubt over-dispersed spikes. Filtering and fitting use it, so
            ``marginal_loglik`` is then of the tempered likelihood; ``sample`` and ``log_prob``
            do not.
        backend: The default backend. If ``None``, it is ``CalibratedNPF`` with 1000 particles for
            filtering, and 128 for fitting. ``Switching`` dynamics are fitted with ``BPF``.

    Example:
        >>> import jax.random as jr, numpy as np, snpf_dynamax as sd
        >>> fields = sd.GaussianTuning(np.linspace(-3, 3, 10)[:, None], 0.2, 20.0)
        >>> model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), fields, dt=1e-3)
        >>> params, props = model.initialize()
        >>> states, counts = model.sample(params, jr.key(1), 100)
        >>> model.filter(params, counts).filtered_means.shape
        (100, 1)

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        intensity: Intensity,
        dt: float,
        initial: Initial | None = None,
        *,
        tempering: ArrayLike = 1.0,
        backend: Backend | None = None,
    ) -> None:
        parts = Parts.checked(dynamics, intensity, dt, initial, tempering)
        self.initial, self.dynamics, self.intensity = parts.initial, parts.dynamics, parts.intensity
        self.dt, self.tempering = parts.dt, parts.tempering
        self.state_dim, self.input_dim = parts.dynamics.state_dim, parts.input_dim
        self.num_neurons, marks = intensity.num_neurons, intensity._mark_shape
        self.emission_dim = self.num_neurons if marks is None else marks.electrodes
        self.backend = backend or CalibratedNPF()
        self._learning_backend = backend or _usual_for_learning(self.dynamics)
        self._has_default_start = initial is None
        self._template = jax.eval_shape(lambda: self.initialize()[0])
        self._noise_dim = parts.check_outputs(self._template)

    def __repr__(self) -> str:
        names = "dynamics", "intensity", "dt", "initial", "tempering", "backend"
        shown = {name: getattr(self, name) for name in names}
        if (self.tempering == 1).all():
            del shown["tempering"]
        return describe(type(self).__name__, shown)

    @property
    def _parts(self) -> Parts:
        return Parts(self.initial, self.dynamics, self.intensity, self.dt, self.tempering)

    @property
    def emission_shape(self) -> tuple[int]:
        return (self.emission_dim,)

    @property
    def inputs_shape(self) -> tuple[int] | None:
        return None if self.input_dim is None else (self.input_dim,)

    def bind(self, params: Params) -> BoundModel:
        """The model at ``params``, as backends see it. It computes in the dtype of ``params``."""
        make_room()  # whatever compiles much binds first
        return self._parts.bind(params, self._template, self._noise_dim)

    def _known(self, params: Params) -> BoundModel:
        """The model at ``params`` or, if those are traced, at its own values."""
        with jax.ensure_compile_time_eval():
            return self.bind(params if is_concrete(params) else self.initialize()[0])

    def _set_up(self, params: Params, backend: Backend | None) -> tuple[BoundModel, Backend]:
        system, known = self.bind(params), partial(self._known, params)
        if self._has_default_start and is_concrete(system):
            warn_if_far_from_the_fields(system)
        return system, configured(self.backend if backend is None else backend, system, known)

    def _set_up_learning(self, params: Params, backend: Backend | None) -> Model:
        return Model(*self._set_up(params, backend or self._learning_backend))

    # Params

    def initialize(
        self,
        key: Key | None = None,
        *,
        emissions: Emissions | None = None,
        states: PerBin = None,
        inputs: PerBin = None,
        mask: PerBin = None,
        exposure: PerBin = None,
    ) -> tuple[Params, Props]:
        """The values that the components were built with or, given counts, a start from them.

        With states, tuning comes from rate maps and linear dynamics from the steps. Without them,
        log-linear rates and their dynamics come from the counts' covariance, and fields are placed
        at random. Frozen leaves keep their values, and shared ones stay shared.

        Args:
            key: For a start that is random. By default ``jax.random.key(0)``.
            emissions: As in ``filter``.
            states: The tracked states, or just the coordinates that the rates read.
            inputs, mask, exposure: As in ``filter``.

        Returns:
            dynamax's ``(params, props)``, each with ``initial``, ``dynamics`` and ``emissions``.

        Example:
            >>> import jax.random as jr, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> params, props = model.initialize()
            >>> params.dynamics, props.dynamics.mean.trainable
            (ComponentParams(tau=1, sigma=1.414, mean=0), False)
            >>> states, counts = model.sample(params, jr.key(0), 50_000)
            >>> start, _ = model.initialize(emissions=counts, states=states)
            >>> bool(abs(start.emissions.centers - params.emissions.centers)[3:7].max() < 0.1)
            True
        """
        params, props = self._parts.initialize()
        note_naturals(self._parts, params, props)
        if emissions is None:
            if states is not None:
                raise ValueError("states are given without counts; pass emissions= too")
            return params, props
        data = Data(emissions, inputs, mask, exposure)
        return start_from_data(self.bind(params), props, data, states, typed_key(key)), props

    def save_params(self, params: Params, path: PathLike) -> None:
        """Write params, atomically and without pickle.

        Args:
            params: The model's params.
            path: The file to write: an ``.npz`` with arrays such as ``emissions.centers``.

        Example:
            >>> import tempfile, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     model.save_params(model.initialize()[0], f"{folder}/params.npz")
        """
        params_file.save_params(self._parts, self.bind(params).params, path)

    def load_params(self, path: PathLike) -> Params:
        """Read params that a model of the same components saved.

        Args:
            path: The file that ``save_params`` wrote.

        Returns:
            The params.

        Example:
            >>> import tempfile, snpf_dynamax as sd
            >>> wide, usual = sd.scenarios.place_cells_1d(width=0.5), sd.scenarios.place_cells_1d()
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     wide.save_params(wide.initialize()[0], f"{folder}/params.npz")
            ...     float(usual.load_params(f"{folder}/params.npz").emissions.widths)
            0.5
        """
        return params_file.load_params(self._parts, self._template, path)

    # How states and spikes arise

    def initial_distribution(self, params: Params, inputs: Inputs = None) -> tfd.Distribution:
        """Where the state starts.

        Args:
            params: The model's params.
            inputs: Not used.

        Returns:
            The TFP distribution of the state in bin 0.

        Example:
            >>> import snpf_dynamax as sd
            >>> model = sd.scenarios.double_well_1d()
            >>> model.initial_distribution(model.initialize()[0]).stddev().tolist()
            [0.5]
        """
        dynamics = self.dynamics
        return self.initial.distribution(params.initial, dynamics.arena, dynamics.has_velocity)

    def transition_distribution(
        self, params: Params, state: State, inputs: Inputs = None
    ) -> tfd.Distribution:
        """Where a state goes in one bin.

        Args:
            params: The model's params.
            state: ``(dim,)``, or ``(..., dim)`` for a batch.
            inputs: The next bin's: ``(input_dim,)``, or a row for each state.

        Returns:
            The TFP distribution of the next state, with the batch shape of ``state``.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.foraging_box()
            >>> step = model.transition_distribution(model.initialize()[0], np.zeros((7, 4)))
            >>> tuple(step.batch_shape), tuple(step.event_shape)
            ((7,), (4,))
        """
        return conditionals.next_state(self.dynamics, params.dynamics, self.dt, state, inputs)

    def emission_distribution(
        self, params: Params, state: State, inputs: Inputs = None, history: History = None
    ) -> tfd.Distribution:
        """How the neurons fire at a state.

        Args:
            params: The model's params.
            state: ``(dim,)``, or ``(..., dim)`` for a batch.
            inputs: The bin's: ``(input_dim,)``, or a row for each state.
            history: The intensity's summary of past spikes. By default there were none.

        Returns:
            The TFP distribution of one bin's counts or ``MarkedSpikes``, with the batch shape
            of ``state``.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> counts = model.emission_distribution(model.initialize()[0], np.array([-3.0]))
            >>> print(f"{counts.mean()[0] / model.dt:.0f} Hz")
            20 Hz
        """
        return conditionals.bin_counts(self.bind(params), state, inputs, history)

    def sample(
        self, params: Params, key: Key, num_timesteps: int, inputs: PerBin = None
    ) -> tuple[States, Int[Array, "bins neurons"] | MarkedSpikes]:
        """Simulate a recording, with any spike history.

        Args:
            params: The model's params.
            key: A JAX key.
            num_timesteps: The number of bins.
            inputs: ``(bins, input_dim)``, if the model takes any.

        Returns:
            ``(bins, dim)`` states and ``(bins, neurons)`` counts, or ``MarkedSpikes`` if the
            intensity is ``Marked``.

        Example:
            >>> import jax.random as jr, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> states, counts = model.sample(model.initialize()[0], jr.key(0), 100)
            >>> states.shape, counts.shape
            ((100, 1), (100, 10))
        """
        return paths.sample(self.bind(params), key, num_timesteps, inputs)

    def log_prob(
        self, params: Params, states: ArrayLike, emissions: Counts, inputs: PerBin = None
    ) -> Scalar:
        """The joint probability of states and counts.

        Args:
            params: The model's params.
            states: ``(bins, dim)``.
            emissions: ``(bins, neurons)`` counts. NaN is missing.
            inputs: ``(bins, input_dim)``, if the model takes any.

        Returns:
            The log probability, with no tempering.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[1.0]]), dt=1.0)
            >>> print(f"{model.log_prob(model.initialize()[0], np.zeros((2, 1)), [[0], [1]]):.2f}")
            -3.84
        """
        system = self.bind(params)
        start, transition = (
            self.initial_distribution(params),
            partial(self.transition_distribution, params),
        )
        trial = Data(emissions, inputs).trial(system)
        return paths.joint_log_prob(system, start, transition, states, trial)

    # States from spikes

    @overload
    def filter(
        self,
        params: Params,
        emissions: Sequence[Matrix],
        inputs: PerBin = None,
        **options: Unpack[_FilterOptions],
    ) -> list[Posterior]: ...

    @overload
    def filter(
        self,
        params: Params,
        emissions: Counts,
        inputs: PerBin = None,
        **options: Unpack[_FilterOptions],
    ) -> Posterior: ...

    def filter(
        self,
        params: Params,
        emissions: Emissions,
        inputs: PerBin = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        keep_particles: bool = False,
        keep_rates: bool = False,
        keep_mass: bool = False,
        keep_predicted: bool = False,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Posterior | list[Posterior]:
        """The posterior over each state, given the counts up to its bin.

        Args:
            params: The model's params.
            emissions: ``(bins, neurons)`` counts: an array, list, data frame or SciPy sparse
                matrix. NaN is missing. Several trials are a 3-D array, or a list of any lengths.
                If the intensity is ``Marked``, each trial is ``MarkedSpikes``.
            inputs: ``(bins, input_dim)``. Row ``t`` drives the step into bin ``t``, and its rates.
            backend: The filter; by default, the model's.
            key: By default ``jax.random.key(0)``. Every trial uses it, unless each has its own.
            mask: True where counts were observed: ``(bins,)``, ``(1, neurons)`` or both axes.
            exposure: The share of each bin that was observed, shaped like ``mask``.
            keep_particles: Return the particles and their weights, up to 4 GiB.
            keep_rates: Return ``predicted_rates``.
            keep_mass: Return each node's probability. It needs ``GraphFilter`` or ``GridFilter``.
            keep_predicted: Return ``predicted_means`` and ``predicted_covariances``.
            mesh: Devices over which to split the trials of a batch, or one trial's particles.
            progress: Show a bar if the work is long.

        Returns:
            A posterior. For a 3-D array it has a leading axis of trials, and a list of trials
            gives a list of posteriors.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model, counts = sd.scenarios.place_cells_1d(), np.zeros((50, 10))
            >>> counts[20, 7] = 1  # a spike of the field at 1.67
            >>> result = model.filter(model.initialize()[0], counts, backend=sd.ADF())
            >>> print(f"{result.filtered_means[20, 0]:.1f}")
            1.6
        """
        system, backend = self._set_up(params, backend)
        keep = Keep.posterior(keep_particles, keep_rates, mass=keep_mass, predicted=keep_predicted)
        data = Data(emissions, inputs, mask, exposure)
        return batches.posteriors(system, backend, keep, data, typed_key(key), mesh, progress)

    @overload
    def smoother(
        self,
        params: Params,
        emissions: Sequence[Matrix],
        inputs: PerBin = None,
        **options: Unpack[_SmootherOptions],
    ) -> list[Posterior]: ...

    @overload
    def smoother(
        self,
        params: Params,
        emissions: Counts,
        inputs: PerBin = None,
        **options: Unpack[_SmootherOptions],
    ) -> Posterior: ...

    def smoother(
        self,
        params: Params,
        emissions: Emissions,
        inputs: PerBin = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        by_particles: bool | None = None,
        num_paths: int = 0,
        keep_rates: bool = False,
        keep_mass: bool = False,
        keep_predicted: bool = False,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Posterior | list[Posterior]:
        """The posterior over each state, given all the counts.

        The grid's and the graph's smoothers are exact. The particle smoother samples paths backward
        in time, and follows any shape. The Gaussian one works on means and covariances alone. None
        stores particles, and smoothed means are inside the walls.

        Args:
            params: The model's params.
            emissions: As in ``filter``.
            inputs, backend, key, mask, exposure, mesh, progress: Likewise.
            keep_mass, keep_predicted: Likewise.
            by_particles: Whether to use the particle smoother. By default, ``CalibratedNPF`` and
                ``BPF`` do if they have five particles along each axis, such as 625 for four
                coordinates. It takes seven to nine times as long as the Gaussian one.
            num_paths: Return so many draws of the whole path, from the particle smoother.
            keep_rates: Return ``smoothed_rates`` and their variances, and ``predicted_rates``.

        Returns:
            What ``filter`` does, with the smoothed fields filled in.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model, counts = sd.scenarios.place_cells_1d(), np.zeros((50, 10))
            >>> counts[20, 7] = 1  # only the smoother knows of it in bin 19
            >>> result = model.smoother(model.initialize()[0], counts, backend=sd.ADF())
            >>> print(f"{abs(result.filtered_means[19, 0]):.1f} {result.smoothed_means[19, 0]:.1f}")
            0.0 1.6
        """
        system, backend = self._set_up(params, backend)
        keep = Keep.posterior(
            rates=keep_rates, smoothed=True, mass=keep_mass, predicted=keep_predicted
        )
        keep = particle_smoothing.chosen(system, backend, keep, by_particles, num_paths)
        data = Data(emissions, inputs, mask, exposure)
        return batches.posteriors(system, backend, keep, data, typed_key(key), mesh, progress)

    def posterior_predictive(
        self,
        params: Params,
        emissions: Counts,
        inputs: PerBin = None,
        **options: Unpack[_RunOptions],
    ) -> tuple[Float[Array, "bins neurons"], Float[Array, "bins neurons"]]:
        """The counts that each whole bin would give again, under the smoother. It fills in gaps.

        Args:
            params: The model's params.
            emissions: As in ``filter``: one trial, or a 3-D array.
            inputs: Likewise.
            **options: ``backend``, ``key``, ``mask``, ``exposure``, ``mesh`` and ``progress``.

        Returns:
            The counts' means and standard deviations, as in dynamax.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]], 3.7), 0.1)
            >>> params, counts = model.initialize()[0], np.ones((9, 1))
            >>> means, deviations = model.posterior_predictive(params, counts, backend=sd.ADF())
            >>> print(f"{means[0, 0]:.1f} ± {deviations[0, 0]:.1f}")
            4.0 ± 2.0
        """
        posterior = self.smoother(params, emissions, inputs, keep_rates=True, **options)
        return count_moments(posterior, self.dt)

    def marginal_log_prob(
        self,
        params: Params,
        emissions: Emissions,
        inputs: PerBin = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> Scalar:
        """The probability of the counts, whatever the states were.

        Args:
            params: The model's params.
            emissions: As in ``filter``.
            inputs, backend, mask, exposure, mesh, progress: Likewise.
            key: One key, which is split so that trials have independent noise, or one for each.

        Returns:
            The log probability, summed over trials.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model, silence = sd.scenarios.place_cells_1d(), np.zeros((50, 10))
            >>> result = model.marginal_log_prob(model.initialize()[0], silence, backend=sd.ADF())
            >>> print(f"{result:.2f}")
            -0.75
        """
        system, backend = self._set_up(params, backend)
        data = Data(emissions, inputs, mask, exposure)
        return batches.log_probability(system, backend, data, typed_key(key), mesh, progress)

    def stream(
        self,
        params: Params,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        keep_particles: bool = False,
        keep_rates: bool = False,
    ) -> Stream:
        """Start a filter that takes bins as they arrive.

        Args:
            params: The model's params.
            backend, key, keep_particles, keep_rates: As in ``filter``.

        Returns:
            The stream, before bin 0.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> stream = model.stream(model.initialize()[0], backend=sd.ADF())
            >>> stream.update(np.zeros((3, 10))).filtered_means.shape
            (3, 1)
        """
        keep = Keep.posterior(particles=keep_particles, rates=keep_rates)
        return Stream(*self._set_up(params, backend), keep, typed_key(key))

    def forecast(
        self,
        params: Params,
        emissions: Counts,
        num_forecast_timesteps: int,
        inputs: PerBin = None,
        forecast_inputs: PerBin = None,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        num_paths: int = 1000,
    ) -> Forecast:
        """Filter one trial, and simulate what comes after it.

        Args:
            params: The model's params.
            emissions: As in ``filter``.
            num_forecast_timesteps: How many bins ahead.
            inputs, backend, key, mask, exposure: As in ``filter``.
            forecast_inputs: The inputs of the coming bins.
            num_paths: How many futures to average.

        Returns:
            The moments of the coming states and counts.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model, silence = sd.scenarios.place_cells_1d(), np.zeros((5, 10))
            >>> ahead = model.forecast(model.initialize()[0], silence, 20, backend=sd.ADF())
            >>> ahead.state_means.shape
            (20, 1)
        """
        stream = self.stream(params, backend=backend, key=key)
        stream.update(emissions, inputs, mask=mask, exposure=exposure)
        path_key = jr.fold_in(typed_key(key), 2)  # the stream used 0 and 1
        return stream.forecast(
            num_forecast_timesteps, forecast_inputs, key=path_key, num_paths=num_paths
        )

    def decode_ml(self, params: Params, emissions: Counts, window: float) -> States:
        """The most likely state for the latest counts, with no use of the dynamics.

        It searches a grid over the coordinates that the rates read, at most three. A window
        without a spike gives the initial mean.

        Args:
            params: The model's params.
            emissions: ``(bins, neurons)`` counts.
            window: The trailing seconds whose counts are used.

        Returns:
            Those coordinates, for each bin.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> print(f"{model.decode_ml(model.initialize()[0], np.eye(10)[[7]], 0.1)[0, 0]:.1f}")
            1.7

        References:
            Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding
            of neuronal spike trains, supplement.
        """
        system = self.bind(params)
        return decode_static(system, Data(emissions).trial(system), window, use_prior=False)

    def decode_map(self, params: Params, emissions: Counts, window: float) -> States:
        """Like ``decode_ml``, with the initial distribution as the prior.

        Args:
            params: The model's params.
            emissions: ``(bins, neurons)`` counts.
            window: The trailing seconds whose counts are used.

        Returns:
            The coordinates that the rates read, for each bin.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> print(f"{model.decode_map(model.initialize()[0], np.eye(10)[[7]], 0.1)[0, 0]:.1f}")
            1.6
        """
        system = self.bind(params)
        return decode_static(system, Data(emissions).trial(system), window, use_prior=True)

    # Params from spikes

    def fit_online(
        self,
        params: Params,
        props: Props,
        emissions: Emissions,
        inputs: PerBin = None,
        *,
        optimizer: Optimizer | None = None,
        truncation: Truncation = "auto",
        backend: Backend | None = None,
        key: Key | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        progress: bool = True,
    ) -> OnlineFit:
        """Learn in one pass, by climbing each bin's log evidence. Memory is constant in time.

        Args:
            params: The start.
            props: Which leaves are trainable, and their constraints.
            emissions: As in ``filter``.
            inputs, key, mask, exposure, progress: Likewise.
            optimizer: An optax optimiser, schedule or learning rate, applied once in each bin (or
                each ``truncation``) to that span's score. The default sets its own rates, from
                the information gathered so far, and raises them when a parameter has moved.
            truncation: ``None`` carries exact filter derivatives, at a cost that grows with the
                number of parameters. A number of bins cuts them off there, at a fixed cost; choose
                several times the filter's memory. ``"auto"`` takes 1 past 64 parameters.
            backend: The filter to differentiate.

        Returns:
            The learned params, and the path that led to them.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.independent_wells(1)
            >>> params, props = model.initialize()
            >>> fit = model.fit_online(params, props, np.ones((40, 1)), backend=sd.BPF(8))
            >>> bool(fit.params.emissions.biases[0] > params.emissions.biases[0])
            True

        References:
            Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding
            of neuronal spike trains.
        """
        model = self._set_up_learning(params, backend)
        rule = Rule.from_model(model, props, optimizer, truncation)
        trials = Data(emissions, inputs, mask, exposure).trials(model.system)
        return fit_online(rule, model, trials, typed_key(key), progress)

    def learning_stream(
        self,
        params: Params,
        props: Props,
        *,
        optimizer: Optimizer | None = None,
        truncation: Truncation = "auto",
        backend: Backend | None = None,
        key: Key | None = None,
    ) -> LearningStream:
        """Start a stream that decodes and learns as bins arrive.

        Args:
            params: The start.
            props, optimizer, truncation, backend, key: As in ``fit_online``.

        Returns:
            The stream, before bin 0.

        Example:
            >>> import snpf_dynamax as sd
            >>> model = sd.scenarios.independent_wells(1)
            >>> model.learning_stream(*model.initialize(), backend=sd.BPF(8)).num_bins
            0
        """
        model = self._set_up_learning(params, backend)
        make_rule = partial(Rule.from_model, model, props, optimizer)
        return LearningStream(make_rule, truncation, model, typed_key(key))

    def fit_sgd(
        self,
        params: Params,
        props: Props,
        emissions: Emissions,
        inputs: PerBin = None,
        optimizer: Optimizer | None = None,
        batch_size: int = 1,
        num_epochs: int = 50,
        shuffle: bool = False,
        key: Key | None = None,
        *,
        backend: Backend | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> sgd.OfflineFit:
        """Climb the marginal likelihood, with fresh particle noise at each step.

        Args:
            params: The start.
            props: Which leaves are trainable, and their constraints.
            emissions: As in ``filter``.
            inputs, key, mask, exposure, progress: Likewise.
            optimizer: An optax optimiser, schedule or learning rate. The default is Adam, with a
                rate that decays from 0.06 of each leaf's natural scale. Yours sees the leaves as
                they are.
            batch_size: The trials in each step.
            num_epochs: The passes over all trials.
            shuffle: Whether each pass takes the trials in a new order.
            backend: The filter to differentiate.
            mesh: Devices over which to split each step's trials.

        Returns:
            ``(params, losses)``. A loss is minus the log probability for each count, as in dynamax.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.independent_wells(1)
            >>> _, losses = model.fit_sgd(*model.initialize(), np.ones((8, 1)), backend=sd.BPF(8))
            >>> bool(losses[-1] < losses[0])
            True
        """
        system, backend = self._set_up_learning(params, backend)
        return sgd.fit_sgd(
            system,
            self._known(params),
            props,
            backend,
            Data(emissions, inputs, mask, exposure).trials(system),
            self.log_prior,
            optimizer=optimizer,
            batch_size=batch_size,
            num_epochs=num_epochs,
            shuffle=shuffle,
            key=typed_key(key),
            mesh=mesh,
            progress=progress,
        )

    def fit_supervised(
        self,
        params: Params,
        props: Props,
        states: PerBin,
        emissions: Emissions,
        inputs: PerBin = None,
        *,
        penalty: supervised.Penalty | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        max_steps: int = 300,
        progress: bool = True,
    ) -> tuple[Params, Scalar]:
        """Maximum likelihood by L-BFGS, when the states were observed.

        Args:
            params: The start.
            props: Which leaves are trainable, and their constraints.
            states: ``(bins, dim)``, or such states for each trial. Rows of NaN are unknown.
            emissions: As in ``filter``.
            inputs, mask, exposure, progress: Likewise.
            penalty: ``penalty(params)`` is subtracted from the log probability.
            max_steps: The most steps to take.

        Returns:
            The params, and the value reached by the terms that they change.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]]), dt=0.1)
            >>> params, props = model.initialize()
            >>> props.dynamics.sigma.trainable = False
            >>> params, _ = model.fit_supervised(params, props, np.zeros((9, 1)), np.ones((9, 1)))
            >>> print(f"{np.exp(params.emissions.biases):.0f} Hz")
            10 Hz
        """
        system, space = self.bind(params), Space.from_params(params, props)
        tracked = supervised.observed_paths(system, Data(emissions, inputs, mask, exposure), states)
        return supervised.fit_supervised(
            system, space, tracked, self.log_prior, penalty, max_steps, progress
        )

    def fit_em(
        self,
        params: Params,
        props: Props,
        emissions: Emissions,
        inputs: PerBin = None,
        num_iters: int = 50,
        verbose: bool = True,
        print_every: int = 1,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> tuple[Params, Float[Array, " num_iters"]]:
        """Expectation-maximisation on the smoother.

        It takes each pair of smoothed states as Gaussian. With short bins it learns the noise of
        the dynamics very slowly, as any EM does; ``fit_sgd`` does not.

        Args:
            params: The start.
            props: Which leaves are trainable, and their constraints.
            emissions: As in ``filter``.
            inputs, backend, key, mask, exposure, mesh, progress: Likewise.
            num_iters: The number of iterations.
            verbose: dynamax's name for ``progress``. Either turns the bar off.
            print_every: Not used. dynamax's models take it.

        Returns:
            The params, and the log probability before each iteration.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]]), dt=0.1)
            >>> counts = np.ones((9, 1))
            >>> _, log_probs = model.fit_em(*model.initialize(), counts, None, 2, backend=sd.ADF())
            >>> bool(log_probs[1] > log_probs[0])
            True

        References:
            Smith and Brown (2003), Estimating a state-space model from point process observations.
        """
        return em.fit_em(
            em.Steps(partial(self._set_up_learning, backend=backend), self.m_step, self.log_prior),
            params,
            props,
            Data(emissions, inputs, mask, exposure),
            num_iters=num_iters,
            key=typed_key(key),
            mesh=mesh,
            progress=verbose and progress,
        )

    def choose_tempering(
        self,
        params: Params,
        states: PerBin,
        emissions: Emissions,
        inputs: PerBin = None,
        *,
        level: float = 0.95,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: PerBin = None,
        exposure: PerBin = None,
        progress: bool = True,
    ) -> Self:
        """Lower the tempering until the filter's intervals are honest on held-out data.

        Real spikes say less than Poisson ones, so without this a model is too sure of itself.

        Args:
            params: The model's params, fitted to other data.
            states: The tracked states, or their leading coordinates. A row with NaN is unknown.
            emissions: As in ``filter``.
            inputs, backend, key, mask, exposure, progress: Likewise.
            level: The probability of the intervals that are to hold the states that often.

        Returns:
            A copy of the model, with the same params and the highest tempering that does so.

        Example:
            Every spike is counted four times.

            >>> import jax.random as jr, snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d(width=0.5)
            >>> params, _ = model.initialize()
            >>> states, counts = model.sample(params, jr.key(0), 20_000)
            >>> honest = model.choose_tempering(params, states, 4 * counts, backend=sd.ADF())
            >>> bool(honest.tempering[0] < 0.5)
            True
        """
        (system, backend), tempered = self._set_up(params, backend), copy(self)
        data = Data(emissions, inputs, mask, exposure)
        factor = tempering_factor(system, backend, data, states, level, typed_key(key), progress)
        tempered.tempering = factor * self.tempering
        return tempered

    def initialize_m_step_state(self, params: Params, props: Props) -> Key:
        """The M step's first state, for dynamax's own EM loop.

        Args:
            params: Not used.
            props: Not used.

        Returns:
            The key of the M step's draws.

        Example:
            >>> import snpf_dynamax as sd
            >>> model = sd.scenarios.place_cells_1d()
            >>> model.initialize_m_step_state(*model.initialize()).shape
            ()
        """
        return jr.key(0)

    def e_step(
        self, params: Params, emissions: Counts, inputs: PerBin = None
    ) -> tuple[em.SmoothedTrial, Scalar]:
        """Smooth one trial, for dynamax's own EM loop.

        Args:
            params: The model's params.
            emissions: ``(bins, neurons)`` counts.
            inputs: ``(bins, input_dim)``, if the model takes any.

        Returns:
            The statistics that ``m_step`` takes, and the trial's log probability.

        Example:
            >>> import numpy as np, snpf_dynamax as sd
            >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]]), dt=0.1)
            >>> statistics, log_prob = model.e_step(model.initialize()[0], np.zeros((9, 1)))
            >>> print(f"{log_prob:.1f}")
            -0.9
        """
        system, backend = self._set_up_learning(params, None)
        return em.e_step(system, backend, Data(emissions, inputs), jr.key(0))

    def m_step(
        self, params: Params, props: Props, batch_stats: em.SmoothedTrial, m_step_state: Key
    ) -> tuple[Params, Key]:
        """Raise the expected joint log probability, for dynamax's own EM loop.

        Args:
            params: The start.
            props: Which leaves are trainable, and their constraints.
            batch_stats: The statistics of ``e_step``, stacked along a leading axis of trials.
            m_step_state: A key.

        Returns:
            The new params, and the next step's state.

        Example:
            >>> import jax, numpy as np, snpf_dynamax as sd
            >>> model = sd.PointProcessSSM(sd.BrownianMotion(), sd.LogLinear([[0.0]]), dt=0.1)
            >>> params, props = model.initialize()
            >>> statistics, _ = model.e_step(params, np.ones((9, 1)))
            >>> stacked = jax.tree.map(lambda x: x[None], statistics)
            >>> params, _ = model.m_step(params, props, stacked, jax.random.key(0))
            >>> print(f"{np.exp(params.emissions.biases):.0f} Hz")
            10 Hz
        """
        system, known = self.bind(params), self._known(params)
        return em.m_step(system, known, props, batch_stats, self.log_prior, m_step_state)
