"""``PointProcessSSM``, with its fitting methods: thin layers over ``learning``."""

from typing import Any

import jax.numpy as jnp
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from snpf_dynamax._progress import progress_bar
from snpf_dynamax._types import Key, Params, Scalar
from snpf_dynamax.inference.calibrated import CalibratedNPF
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.inference.trials import is_batch, prepare_trial, prepare_trials, stack_trials
from snpf_dynamax.learning import em, offline, online, supervised
from snpf_dynamax.learning.optimizers import start_search
from snpf_dynamax.learning.space import Space, check_learned
from snpf_dynamax.models.bound import BoundModel
from snpf_dynamax.models.dynamics import Dynamics
from snpf_dynamax.models.filterable import FilterableModel, typed_key
from snpf_dynamax.models.initial import Initial
from snpf_dynamax.models.intensities import Intensity

_LEARNING_PARTICLES = 128  # learning averages over many bins, so it needs few


class PointProcessSSM(FilterableModel):
    """A hidden diffusion seen through Poisson spikes, as a ``dynamax.ssm.SSM``.

    The state follows ``dx = f(x) dt + L(x) dw``, and neuron ``d`` fires at the rate ``g_d(x)``.
    Every dynamax method works with dynamax's arguments alone, on the default backend and the key
    ``jax.random.key(0)``.

    Args:
        dynamics: ``f``, ``L`` and any walls.
        intensity: ``g``.
        dt: The bin width in seconds.
        initial: The state in bin 0; by default, the one that the dynamics suggest.
        tempering: A power on the likelihood, as a number or one for each neuron. Below one it
            makes filters doubt over-dispersed spikes. Filtering and fitting use it, so
            ``marginal_loglik`` is then of the tempered likelihood; ``sample`` and ``log_prob``
            do not.
        backend: The default backend. If ``None``, it is ``CalibratedNPF`` with 1000 particles for
            filtering, and 128 for fitting.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> fields = sd.GaussianTuning(np.linspace(-3, 3, 10)[:, None], 0.2, 20.0)
        >>> model = sd.PointProcessSSM(sd.OrnsteinUhlenbeck(1.0, 2**0.5), fields, dt=1e-3)
        >>> params, props = model.initialize()
        >>> states, counts = model.sample(params, jr.key(1), 1000)
        >>> model.filter(params, counts).filtered_means.shape
        (1000, 1)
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
        super().__init__(dynamics, intensity, dt, initial, tempering)
        self.backend = backend or CalibratedNPF()
        self._learning_backend = backend or CalibratedNPF(_LEARNING_PARTICLES)

    def _setup_learning(
        self, params: Params, backend: Backend | None
    ) -> tuple[BoundModel, Backend]:
        system, backend = self._setup(params, backend or self._learning_backend)
        if not backend.has_gradient:
            raise ValueError(
                f"the gradient of {type(backend).__name__}'s likelihood would be wrong; "
                "learn with CalibratedNPF, BPF, ADF or GridFilter"
            )
        return system, backend

    def fit_online(
        self,
        params: Params,
        props: Params,
        emissions: Any,
        inputs: Any = None,
        *,
        optimizer: Any = None,
        truncation: int | str | None = "auto",
        backend: Backend | None = None,
        key: Key | None = None,
        mask: Any = None,
        exposure: Any = None,
        progress: bool = True,
    ) -> online.OnlineFit:
        """Learn in one pass by the paper's rule, with memory that is constant in time.

        Args:
            params: The start.
            props: Which leaves are trainable, and their constraints.
            emissions: As in ``filter``, like the arguments that are not listed here.
            optimizer: An optax optimiser, schedule or learning rate, applied once in each bin (or
                each ``truncation``) to that span's score. The default sets its own rates, from
                the information gathered so far, and raises them when a parameter has moved.
            truncation: ``None`` carries exact filter derivatives, at a cost that grows with the
                number of parameters. A number of bins cuts them off there, at a fixed cost; choose
                several times the filter's memory. ``"auto"`` takes 256 past 64 parameters.
            backend: The filter to differentiate.
        """
        system, backend = self._setup_learning(params, backend)
        trials = prepare_trials(system, emissions, inputs, mask, exposure)
        rule = online.Rule.of(system, props, backend, optimizer, truncation)
        return online.fit_online(rule, system, backend, trials, typed_key(key), progress)

    def learning_stream(
        self,
        params: Params,
        props: Params,
        *,
        optimizer: Any = None,
        truncation: int | str | None = "auto",
        backend: Backend | None = None,
        key: Key | None = None,
    ) -> online.LearningStream:
        """``fit_online`` as a stream that decodes and learns as bins arrive."""
        system, backend = self._setup_learning(params, backend)
        rule = online.Rule.of(system, props, backend, optimizer, truncation)
        return online.LearningStream(rule, system, backend, typed_key(key))

    def fit_sgd(
        self,
        params: Params,
        props: Params,
        emissions: Any,
        inputs: Any = None,
        optimizer: Any = None,
        batch_size: int = 1,
        num_epochs: int = 50,
        shuffle: bool = False,
        key: Key | None = None,
        *,
        backend: Backend | None = None,
        mask: Any = None,
        exposure: Any = None,
        mesh: Mesh | None = None,
        progress: bool = True,
    ) -> offline.OfflineFit:
        """Climb the marginal likelihood, with fresh particle noise at each step.

        It returns ``(params, losses)``; a loss is minus the log probability for each count, as in
        dynamax. The default optimiser is Adam, with a rate that decays from 0.06. A ``mesh``
        splits each minibatch of ``batch_size`` trials over devices.
        """
        system, backend = self._setup_learning(params, backend)
        return offline.fit_sgd(
            system,
            props,
            backend,
            prepare_trials(system, emissions, inputs, mask, exposure),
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
        props: Params,
        states: Any,
        emissions: Any,
        inputs: Any = None,
        *,
        penalty: supervised.Penalty | None = None,
        mask: Any = None,
        exposure: Any = None,
        max_steps: int = 300,
        progress: bool = True,
    ) -> tuple[Params, Scalar]:
        """Maximum likelihood by L-BFGS, when ``(bins, dim)`` states were observed.

        Rows of NaN in ``states`` are unknown. ``penalty(params)`` is subtracted from the log
        probability. It returns the params, and the value reached by the terms that they change.
        """
        system, space = self.bind(params), Space.of(params, props)
        trials = prepare_trials(system, emissions, inputs, mask, exposure)
        paths = supervised.observed_paths(
            system, trials, states if is_batch(emissions) else [states]
        )
        return supervised.fit_supervised(
            system, space, paths, self.log_prior, penalty, max_steps, progress
        )

    def fit_em(
        self,
        params: Params,
        props: Params,
        emissions: Any,
        inputs: Any = None,
        num_iters: int = 50,
        verbose: bool = True,
        print_every: int = 1,
        *,
        backend: Backend | None = None,
        key: Key | None = None,
        mask: Any = None,
        exposure: Any = None,
        mesh: Mesh | None = None,
    ) -> tuple[Params, Float[Array, " num_iters"]]:
        """Expectation-maximisation on the smoother. It returns ``(params, log_probs)``.

        It takes each pair of smoothed states as Gaussian. With short bins it learns the noise of
        the dynamics very slowly, as any EM does; ``fit_sgd`` does not. ``print_every`` is not used.
        """
        system = self.bind(params)
        trials = prepare_trials(system, emissions, inputs, mask, exposure)
        backend, key = backend or self._learning_backend, typed_key(key)
        windows, log_probs = stack_trials(trials), []
        keep, data = frozenset({"moments", "link"}), (emissions, inputs, mask, exposure)
        with progress_bar(num_iters, "EM", verbose, "iteration") as bar:
            for iteration in range(num_iters):
                smooth_key, draw_key = jr.split(jr.fold_in(key, iteration))
                keys = jr.split(smooth_key, len(trials))
                results = self._run(params, data, keep, backend, keys, mesh, progress=False)
                evidence = sum(outputs["log_evidences"].sum(dtype=float) for outputs in results)
                log_probs.append(evidence + self.log_prior(params))
                statistics = em.stack_smoothed(windows, results)
                params, _ = self.m_step(params, props, statistics, draw_key)
                check_learned(params, f"in iteration {iteration}")
                bar.update()
        return params, jnp.array(log_probs)

    def initialize_m_step_state(self, params: Params, props: Params) -> Key:
        """The M step's state, which is the key of its draws."""
        return jr.key(0)

    def e_step(self, params: Params, emissions: Any, inputs: Any = None) -> tuple[Any, Scalar]:
        """One trial's smoothed moments, and its log probability."""
        trial = prepare_trial(self.bind(params), emissions, inputs)
        found = self.smoother(params, emissions, inputs, backend=self._learning_backend)
        moments = found.smoothed_means, found.smoothed_covariances, found.smoothed_cross_covariances
        fields: Any = trial.window(0, len(trial)), *moments, jnp.ones(len(trial), bool)
        statistics = em.SmoothedTrial(*fields)
        return statistics, found.marginal_loglik

    def m_step(
        self, params: Params, props: Params, batch_stats: Any, m_step_state: Key
    ) -> tuple[Params, Key]:
        """Raise the expected joint log probability, from ``e_step``'s stacked statistics."""
        system, (draw_key, next_key) = self.bind(params), jr.split(m_step_state)
        paths, space = em.draw_paths(system, batch_stats, draw_key), Space.of(params, props)
        start, steps = start_search(space.values(system.params)), em.M_STEP_ITERATIONS
        reached, _ = supervised.search(system, space, paths, self.log_prior, None, start, steps)
        return space.params(reached.values, system.params), next_key
