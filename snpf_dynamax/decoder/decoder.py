"""From a recording to a fitted model to a decoded path."""

from typing import Any, Self

import jax.random as jr
import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.types import Key, Params
from snpf_dynamax.decoder import storage
from snpf_dynamax.decoder.fitted import Fitted
from snpf_dynamax.decoder.live import DecoderStream
from snpf_dynamax.decoder.motion.free import rasterize
from snpf_dynamax.decoder.prediction import predict
from snpf_dynamax.decoder.preparation import prepare, usual_bin_width
from snpf_dynamax.decoder.result import Decoded, Score
from snpf_dynamax.decoder.search import Candidate, Selector
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.training import Training
from snpf_dynamax.models.arenas.base import Arena
from snpf_dynamax.recordings.recording import Recording
from snpf_dynamax.ssm import PointProcessSSM


def _stated_period(circular: bool, degrees: bool, period: float | None) -> float | None:
    """A full turn, 0 for a line, or ``None`` to go by the recording."""
    of_angle = 360.0 if degrees else 2 * np.pi if circular else None
    if period is None:
        return of_angle
    if not 0 <= period < np.inf or (degrees and period != 360):
        raise ValueError(f"period is {period}; give the length of one turn or lap, without degrees")
    return float(period)


class Decoder:
    """Decodes behaviour from spikes, with settings that it chooses from the training data.

    Args:
        bin_width: Seconds. By default 1/30, or the tracking's interval if that is longer.
        circular: Whether the behaviour is one angle.
        degrees: Whether that angle is in degrees, not radians.
        seed: The seed of all particle noise.
        progress: Show a bar if the work is long.
        **settings: Any of :class:`Settings`, to fix by hand.

    Example:
        ``Decoder().fit(train).predict(test)``, after ``train, test = load_recording(path).split()``
    """

    def __init__(
        self,
        bin_width: float | None = None,
        *,
        circular: bool = False,
        degrees: bool = False,
        period: float | None = None,
        min_speed: float | None = None,
        seed: int = 0,
        progress: bool = True,
        **settings: Any,
    ) -> None:
        self._arena = settings.get("arena") if isinstance(settings.get("arena"), Arena) else None
        if self._arena:
            settings["arena"] = "given"
        self._fixed = Settings(**settings)
        self._period = _stated_period(circular, degrees, period)
        if min_speed is not None and not 0 <= min_speed < np.inf:
            raise ValueError(f"min_speed is {min_speed}; give a speed of 0 or more")
        self._min_speed = min_speed or 0.0
        self._bin_width, self.seed, self.progress = bin_width, int(seed), progress
        self._fitted: Fitted | None = None

    @property
    def _fit(self) -> Fitted:
        if self._fitted is None:
            raise ValueError("the decoder is not fitted; call fit(recording) first")
        return self._fitted

    @property
    def _key(self) -> Key:
        return jr.key(self.seed)

    @property
    def settings(self) -> Settings:
        """The settings in use."""
        return self._fit.settings

    @property
    def candidates(self) -> list[Candidate]:
        """Every setting that cross-validation decoded with, and its scores."""
        return self._fit.candidates

    @property
    def bin_width(self) -> float:
        """Seconds."""
        return self._fit.bin_width

    @property
    def unit_names(self) -> NDArray:
        """The units, in the order of the model's neurons."""
        return self._fit.unit_names

    @property
    def model(self) -> PointProcessSSM:
        """The fitted model, in the behaviour's units (radians for an angle)."""
        return self._fit.model

    @property
    def params(self) -> Params:
        """The fitted params of ``model``."""
        return self.model.initialize()[0]

    def fit(self, recording: Recording) -> Self:
        """Choose the settings and fit the model, on all of ``recording``."""
        period = recording.period if self._period is None else self._period
        width = self._bin_width if self._bin_width is not None else usual_bin_width(recording)
        training, behaviour = prepare(recording, width, period, self._min_speed)
        self._check_settings(training)
        frame = behaviour.frame
        given = None if self._arena is None else rasterize(self._arena, frame)
        selector = Selector(training, self._fixed, given, self._key)
        settings = selector.choose(self.progress)
        candidates = [
            found._replace(crps=found.crps * frame.scale, rmse=found.rmse * frame.scale)
            for found in selector.tried.values()
        ]
        design, units = selector.design(settings), recording.unit_names
        rates = training.binned.mean_rates()
        self._fitted = Fitted(design, behaviour, units, float(width), settings, candidates, rates)
        return self

    def _check_settings(self, training: Training) -> None:
        dim = training.dim
        if self._fixed.backend == "grid" and (dim > 2 or self._fixed.motion == "smooth"):
            raise ValueError(
                "the grid takes a random walk in 1 or 2 dimensions; use another backend"
            )
        allowed = (
            ["ring"] if training.circular else ["mask", "box", *(["given"] if self._arena else [])]
        )
        if self._fixed.arena not in (None, *allowed) or (self._arena and self._arena.dim != dim):
            raise ValueError(
                f"the arena does not suit {dim} columns of this behaviour; leave it unset"
            )

    def predict(self, recording: Recording, smooth: bool = False) -> Decoded:
        """Decode every whole bin of ``recording``. Its behaviour is only copied, for scoring.

        Units are matched by name. One that the recording lacks is missing, not silent.
        """
        return predict(self._fit, recording, smooth, self._key, self.progress)

    def score(self, recording: Recording, smooth: bool = False) -> Score:
        """Decode ``recording``, and compare with its behaviour."""
        return self.predict(recording, smooth).score(smooth)

    def stream(self, start: float = 0.0) -> DecoderStream:
        """A live decoder whose first bin begins at ``start`` seconds."""
        return DecoderStream(self._fit, self._key, start)

    def save(self, path: PathLike) -> None:
        """Write the fitted decoder as an ``.npz``, atomically and without pickle."""
        storage.save(path, self._fit, self.seed)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what ``save`` wrote. Fitting it again chooses every setting anew."""
        fitted, seed = storage.load(path)
        decoder = cls(fitted.bin_width, seed=seed)
        decoder._period, decoder._fitted = fitted.behaviour.period, fitted
        return decoder
