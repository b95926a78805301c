"""Linear and switching dynamics with log-linear rates, by the model layer's EM. It imports JAX."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from snpf_dynamax.backends.adf.filter import ADF
from snpf_dynamax.core.code_space import make_room
from snpf_dynamax.core.exposure import SharedCounts
from snpf_dynamax.core.tuning_stats import TuningStats
from snpf_dynamax.core.types import Params, Props
from snpf_dynamax.decoder.discovery.summary import latent_space
from snpf_dynamax.decoder.models.continuous import LinearMotion, LogLinearModel, SwitchingModel
from snpf_dynamax.decoder.models.to_dynamax import mode_name
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.models.dynamics.base import Dynamics
from snpf_dynamax.models.dynamics.diffusions import LinearDynamics
from snpf_dynamax.models.dynamics.switching import Switching
from snpf_dynamax.models.intensities.log_linear import LogLinear
from snpf_dynamax.ssm import PointProcessSSM

_MODE_SECONDS = 2.0  # how long a mode lasts, before EM
_SETTINGS = Settings(encoder="log_linear", motion="linear", backend="adf")


def _counts(spikes: TuningStats, dt: float) -> dict:
    shares = np.minimum(spikes.seconds / np.float32(dt), 1)
    return {"emissions": SharedCounts(spikes.counts), "exposure": shares}


@dataclass(frozen=True, eq=False)
class LatentSystem:
    """Nothing in its fit is drawn anew, so every seed gives the same coordinates."""

    ssm: PointProcessSSM
    params: Params
    props: Props
    num_modes: int

    @classmethod
    def started(cls, spikes: TuningStats, dt: float, dim: int, num_modes: int = 1) -> Self:
        """By subspace identification."""
        make_room()
        motion: Dynamics = LinearDynamics(-np.eye(dim), 2**0.5 * np.eye(dim), np.zeros(dim))
        if num_modes > 1:
            leaving = -np.expm1(-dt / _MODE_SECONDS)
            transitions = (1 - leaving) * np.eye(num_modes) + leaving / num_modes
            motion = Switching({mode_name(x): motion for x in range(num_modes)}, transitions)
        units = spikes.counts.shape[1]
        rates = LogLinear(np.zeros((units, dim)), np.zeros(units))
        ssm = PointProcessSSM(motion, rates, dt, backend=ADF())
        params, props = ssm.initialize(**_counts(spikes, dt))
        for leaf in props.initial:
            leaf.trainable = False  # one recording has only one start
        return cls(ssm, params, props, num_modes)

    @property
    def dim(self) -> int:
        return self.params.emissions.weights.shape[1]

    def improved(self, spikes: TuningStats, rounds: int) -> Self:
        counts = _counts(spikes, float(self.ssm.dt))
        params, _ = self.ssm.fit_em(
            self.params, self.props, **counts, num_iters=rounds, progress=False
        )
        return replace(self, params=params)

    def model(self, strength: float) -> LogLinearModel:
        weights, biases = (np.array(x, float) for x in self.params.emissions[:2])
        dim, leaves = weights.shape[1], self.params.dynamics._asdict()
        prefixes = [f"{mode_name(x)}_" * (self.num_modes > 1) for x in range(self.num_modes)]
        by_mode = LinearMotion(
            *(
                np.array([leaves[prefix + name] for prefix in prefixes], float)
                for name in ("weights", "bias", "sigma")
            )
        )
        model = LogLinearModel(
            settings=replace(_SETTINGS, tempering=strength),
            space=latent_space(dim),
            tempering=np.full(len(biases), strength),
            weights=weights,
            biases=biases,
            motion=by_mode.pooled(),
            mean=np.zeros(dim),
            covariance=np.eye(dim),
        )
        if self.num_modes == 1:
            return model
        return SwitchingModel.from_modes(model, by_mode, np.array(leaves["transitions"], float))
