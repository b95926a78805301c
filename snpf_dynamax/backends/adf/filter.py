"""The Gaussian assumed density filter."""

from dataclasses import dataclass
from functools import partial

from jaxtyping import Array, Float, PyTree

from snpf_dynamax.backends.adf import modes
from snpf_dynamax.backends.adf.modes import Mixture
from snpf_dynamax.backends.adf.prediction import predict
from snpf_dynamax.backends.adf.update import closed_form_update, quadrature_update
from snpf_dynamax.core.backend import Backend, Cloud, Estimate, Gaussian, Smoothed
from snpf_dynamax.core.linalg import safe_cholesky
from snpf_dynamax.core.observation import Observation
from snpf_dynamax.core.quadrature import nodes_for, place
from snpf_dynamax.core.system import System
from snpf_dynamax.core.types import Key, Particles, Scalar


@dataclass(frozen=True, eq=False, repr=False)
class ADF(Backend):
    """The assumed density filter, which keeps one Gaussian. It is deterministic.

    It uses closed forms for Gaussian fields without a baseline and for log-linear rates, and
    quadrature for any other intensity. As in the paper it knows nothing of walls, so its filtered
    mean may leave the arena. It ignores jumps too. With ``Switching`` dynamics it keeps one
    Gaussian for each mode.

    Args:
        closed_form: Use the intensity's closed form, if it offers one.

    Example:
        Three spikes of the field at 1.67 bring the estimate there.

        >>> import numpy as np, snpf_dynamax as sd
        >>> model, counts = sd.scenarios.place_cells_1d(), np.eye(10)[[7, 7, 7]]
        >>> result = model.filter(model.initialize()[0], counts, backend=sd.ADF())
        >>> bool(abs(result.filtered_means[-1, 0] - 1.67) < 0.2)
        True

    References:
        Kutschireiter and Pfister, Particle-filtering approaches for nonlinear Bayesian decoding of
        neuronal spike trains, supplement. Blom and Bar-Shalom (1988), The interacting multiple
        model algorithm for systems with Markovian switching coefficients.
    """

    closed_form: bool = True

    @property
    def takes_modes(self) -> bool:
        return True

    def init(self, system: System, key: Key) -> Gaussian | Mixture:
        return modes.start(system) if system.num_modes else Gaussian(*system.initial_moments())

    def step(
        self, system: System, state: Gaussian | Mixture, observation: Observation, noise: Key
    ) -> tuple[Gaussian | Mixture, Estimate]:
        update = partial(self._update, system, observation)
        if isinstance(state, Mixture):
            return modes.step(system, update, state, observation)
        prior, link = predict(system.free_step, state, observation)
        posterior, log_evidence = update(prior)
        nodes, weights = nodes_for(system)
        predicted = Cloud(place(prior.mean, safe_cholesky(prior.covariance), nodes), weights)
        return posterior, Estimate(*posterior, log_evidence, predicted, link=link, prior=prior)

    def _update(
        self, system: System, observation: Observation, prior: Gaussian
    ) -> tuple[Gaussian, Scalar]:
        has_closed_form = self.closed_form and system.expand(*prior, observation) is not None
        update = closed_form_update if has_closed_form else quadrature_update
        return update(system, prior, observation)

    def sample(
        self, system: System, state: Gaussian | Mixture, last: Estimate, key: Key, count: int
    ) -> Particles:
        if isinstance(state, Mixture):
            return system.confine(state.sample(key, count))
        return super().sample(system, state, last, key, count)

    def smooth(
        self, system: System, link: PyTree, following: PyTree, filtered: Estimate
    ) -> tuple[PyTree, Smoothed]:
        smooth = modes.smooth if system.num_modes else super().smooth
        return smooth(system, link, following, filtered)

    def _sample_back(
        self, system: System, link: PyTree, later: PyTree, filtered: Estimate, key: Key, count: int
    ) -> tuple[PyTree, Particles]:
        if not system.num_modes:
            return super()._sample_back(system, link, later, filtered, key, count)
        if link is None:
            states = filtered.link.posterior.sample(key, count)
        else:
            states = modes.sample_back(system, link, later, filtered.link.posterior, key)
        return states, system.confine(states)

    def _smoothed_cloud(self, system: System, carried: PyTree, moments: Gaussian) -> Cloud:
        if not system.num_modes:
            return super()._smoothed_cloud(system, carried, moments)
        points, weights = carried.cloud(system)
        return Cloud(system.confine(points), weights)

    def _smoothed_modes(
        self, system: System, carried: Mixture, moments: Gaussian
    ) -> Float[Array, " modes"]:
        return carried.probs
