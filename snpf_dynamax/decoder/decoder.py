"""From a recording to a fitted model to a decoded path."""

import warnings
from dataclasses import replace
from typing import Any, Self

import jax.random as jr
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.types import Key, Params
from snpf_dynamax.decoder import storage
from snpf_dynamax.decoder.fitted import Behaviour, Fitted
from snpf_dynamax.decoder.live import DecoderStream
from snpf_dynamax.decoder.motion.free import rasterize
from snpf_dynamax.decoder.result import Decoded, Score
from snpf_dynamax.decoder.search import Candidate, Selector
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.training import Training, standardize
from snpf_dynamax.decoder.two_filters import smooth_both_ways
from snpf_dynamax.models.arenas.base import Arena
from snpf_dynamax.recordings.recording import Recording
from snpf_dynamax.recordings.tracking import sampling_interval
from snpf_dynamax.ssm import PointProcessSSM

MAX_TRAINING_COUNTS = 10**8
MIN_TRAINING_BINS = 100
_USUAL_BIN_WIDTH = 1 / 30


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
        seed: int = 0,
        progress: bool = True,
        **settings: Any,
    ) -> None:
        self._arena = settings.get("arena") if isinstance(settings.get("arena"), Arena) else None
        if self._arena:
            settings["arena"] = "given"
        self._fixed = Settings(**settings)
        self._period = 360.0 if degrees else 2 * np.pi if circular else 0.0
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
        if recording.time is None or recording.position is None:
            raise ValueError("fitting needs behaviour; give a behaviour file or arrays")
        width = self._bin_width
        if width is None:
            interval = sampling_interval(recording.time)
            width = interval if interval > 1.05 * _USUAL_BIN_WIDTH else _USUAL_BIN_WIDTH
        counts = recording.counts(width)
        if counts.shape[0] * counts.shape[1] > MAX_TRAINING_COUNTS:
            raise ValueError(
                f"training on {counts.shape[0]:,} bins of {counts.shape[1]} units is past the "
                f"limit of {MAX_TRAINING_COUNTS:,} counts; widen the bins or train on less"
            )
        tracked = recording.behaviour(width, self._period)
        self._check_training(counts, tracked)
        path, frame, mean = standardize(tracked, self._period)
        training = Training(counts.astype(np.float32).toarray(), path, width, bool(self._period))
        given = None if self._arena is None else rasterize(self._arena, frame)
        selector = Selector(training, self._fixed, given, self._key)
        settings = selector.choose(self.progress)
        candidates = [
            found._replace(crps=found.crps * frame.scale, rmse=found.rmse * frame.scale)
            for found in selector.tried.values()
        ]
        behaviour = Behaviour(frame, mean, self._period, bool(np.nanmin(recording.position) < 0))
        design, units = selector.design(settings), recording.unit_names
        self._fitted = Fitted(design, behaviour, units, float(width), settings, candidates)
        return self

    def _check_training(self, counts: sparse.csr_array, tracked: NDArray) -> None:
        known, dim = np.isfinite(tracked).all(axis=1), tracked.shape[1]
        if known.sum() < MIN_TRAINING_BINS:
            raise ValueError(
                f"the training part has {known.sum()} tracked bins, and needs {MIN_TRAINING_BINS}; "
                "train on more, or check the tracking for NaN and stray time stamps"
            )
        if np.ptp(tracked[known], axis=0).max() == 0:
            raise ValueError("the behaviour never changes in the training part; train on more")
        if counts[known].sum() == 0:
            raise ValueError("no spike falls in the tracked training bins; check the two clocks")
        if self._fixed.backend == "grid" and (dim > 2 or self._fixed.motion == "smooth"):
            raise ValueError(
                "the grid takes a random walk in 1 or 2 dimensions; use another backend"
            )
        allowed = ["ring"] if self._period else ["mask", "box", *(["given"] if self._arena else [])]
        if self._fixed.arena not in (None, *allowed) or (self._arena and self._arena.dim != dim):
            raise ValueError(
                f"the arena does not suit {dim} columns of this behaviour; leave it unset"
            )

    def predict(self, recording: Recording, smooth: bool = False) -> Decoded:
        """Decode every whole bin of ``recording``. Its behaviour is only copied, for scoring.

        Units are matched by name. One that the recording lacks is missing, not silent.
        """
        fit = self._fit
        counts, present = _match_units(recording, fit.unit_names, fit.bin_width)
        model = fit.standard_model
        options: Any = {"key": self._key, "mask": present, "progress": self.progress}
        if smooth and fit.settings.encoder == "rate_maps" and fit.settings.backend != "grid":
            posterior = smooth_both_ways(model, counts, len(fit.behaviour.mean), **options)
        else:
            run = model.smoother if smooth else model.filter
            posterior = run(model.initialize()[0], counts, **options)
        decoded = fit.decoded(recording.bin_times(fit.bin_width), posterior)
        if recording.position is None:
            return decoded
        if recording.position.shape[1] != len(fit.behaviour.mean):
            raise ValueError(
                f"position has {recording.position.shape[1]} columns and the decoder was fitted to "
                f"{len(fit.behaviour.mean)}; load the same series"
            )
        return replace(
            decoded,
            tracked=fit.behaviour.wrap(recording.behaviour(fit.bin_width, fit.behaviour.period)),
        )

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


def _match_units(recording: Recording, names: NDArray, bin_width: float) -> tuple[Any, NDArray]:
    """Counts in the order of ``names``, and a mask of the units that the recording has."""
    column_of = {name: column for column, name in enumerate(recording.unit_names)}
    present = np.array([name in column_of for name in names])
    if not present.any():
        raise ValueError(
            f"the recording has none of the decoder's units ({', '.join(names[:3])}, ...); "
            "give units the names that they had in training"
        )
    if present.sum() < len(column_of):
        extra = len(column_of) - present.sum()
        warnings.warn(f"{extra} units were not in training, and are ignored", stacklevel=3)
    return recording.counts(bin_width)[:, [column_of.get(name, 0) for name in names]], present[None]
