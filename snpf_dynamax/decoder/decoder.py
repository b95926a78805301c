"""From a recording to a fitted model to a decoded path."""

from typing import Self

import jax.random as jr
import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from snpf_dynamax.core.code_space import make_room
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.types import Key, Params
from snpf_dynamax.decoder import storage, verdict
from snpf_dynamax.decoder.designs import Walls
from snpf_dynamax.decoder.fitted import Fitted, Member
from snpf_dynamax.decoder.frame import Frame
from snpf_dynamax.decoder.live import DecoderStream
from snpf_dynamax.decoder.motion.free import rasterize
from snpf_dynamax.decoder.passes import Wanted
from snpf_dynamax.decoder.prediction import predict
from snpf_dynamax.decoder.preparation import prepare, usual_bin_width
from snpf_dynamax.decoder.replay.finding import Options, find_replay
from snpf_dynamax.decoder.replay.result import Replay
from snpf_dynamax.decoder.result import Decoded, Score
from snpf_dynamax.decoder.search.choice import choose
from snpf_dynamax.decoder.search.validation import Candidate
from snpf_dynamax.decoder.settings import Setting, Settings
from snpf_dynamax.decoder.track import Track
from snpf_dynamax.decoder.training import Training
from snpf_dynamax.decoder.unsorted.cells import MarkCells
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
    """Decodes behaviour from spikes, with models that it chooses from the training data.

    Args:
        bin_width: Seconds. By default 1/30, or the tracking's interval if that is longer.
        circular: Whether the behaviour is one angle.
        degrees: Whether that angle is in degrees, not radians.
        period: After how much the behaviour wraps, as a belt does; 0 for never. By default, as
            the recording says.
        min_speed: Fit the rates only where the behaviour changes this much in a second.
        seed: The seed of all random draws.
        progress: Show a bar if the work is long.
        **settings: Any of ``Settings``, to fix by hand. ``arena`` may be an ``Arena`` or a
            ``Track``.

    Example:
        >>> import snpf_dynamax as sd
        >>> train, test = sd.scenarios.track_recording().split()
        >>> decoder = sd.Decoder(progress=False).fit(train)
        >>> decoder.predict(test).score().rmse < 10  # centimetres
        True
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
        **settings: Setting | Arena | Track,
    ) -> None:
        arena = settings.get("arena")
        self._arena = arena if isinstance(arena, Arena | Track) else None
        if self._arena:
            settings["arena"] = "given"
        self._fixed = Settings(**settings)  # type: ignore[arg-type]
        self._period = _stated_period(circular, degrees, period)
        if min_speed is not None and not 0 <= min_speed < np.inf:
            raise ValueError(f"min_speed is {min_speed}; give a speed of 0 or more")
        self._min_speed = min_speed or 0.0
        self._bin_width, self.seed, self.progress = bin_width, int(seed), progress
        self._fitted: Fitted | None = None

    def __repr__(self) -> str:
        if self._fitted is None:
            return describe("Decoder", {"fitted": False, **self._fixed.chosen()})
        sizes = {"units": len(self.unit_names), "bin_width": self.bin_width}
        return describe("Decoder", sizes | self.settings.chosen())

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
        """The settings of ``model``."""
        return self._fit.members[0].settings

    @property
    def averaged(self) -> list[Settings]:
        """The settings of each model whose posterior is averaged. The first counts double."""
        return [member.settings for member in self._fit.members]

    @property
    def held_out(self) -> Score | None:
        """The causal score on held-out blocks of the training data. Files of 0.1.0 have none."""
        return self._fit.held_out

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
        """The units, in the order of the model's neurons. For unsorted spikes, cells of marks."""
        return self._fit.unit_names

    @property
    def electrode_names(self) -> NDArray | None:
        """For unsorted spikes, the electrodes, in the order that a stream takes them."""
        return None if self._fit.cells is None else self._fit.cells.electrodes

    @property
    def model(self) -> PointProcessSSM:
        """The first of the averaged models, in the behaviour's units (radians for an angle)."""
        return self._fit.members[0].model

    @property
    def params(self) -> Params:
        """The fitted params of ``model``."""
        return self.model.initialize()[0]

    def fit(self, recording: Recording) -> Self:
        """Choose and fit the models, and calibrate them. It warns if they decode poorly.

        Args:
            recording: Spikes and behaviour, all of which is fitted on. If it has ``marks``, the
                decoder is clusterless.

        Returns:
            This decoder.

        Example:
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> len(decoder.unit_names), round(decoder.bin_width, 3)
            (20, 0.033)
        """
        if recording.position is None:
            raise ValueError("fitting needs behaviour; give a behaviour file or arrays")
        make_room()
        period = recording.period if self._period is None else self._period
        width = self._bin_width if self._bin_width is not None else usual_bin_width(recording)
        # The products are too small for BLAS's threads to help, and they spin while they wait.
        with threadpool_limits(1, "blas"):
            cells = None
            if recording._spikes.marks is not None:
                cells = MarkCells.fitted(recording._own_spikes(), self.seed, self.progress)
            training, behaviour = prepare(recording, width, period, self._min_speed, cells)
            self._check_settings(training)
            frame = behaviour.frame
            choice = choose(training, self._fixed, self._given(frame), self._key, self.progress)
        (errors, variances), scale = choice.misses, frame.scale
        held_out = Score._of(scale * errors, scale**2 * variances, scale * choice.guesses)
        self._fitted = Fitted(
            members=[
                Member(design, settings, behaviour, float(width))
                for design, settings in zip(choice.designs, choice.settings, strict=True)
            ],
            behaviour=behaviour,
            unit_names=recording.unit_names if cells is None else cells.names,
            bin_width=float(width),
            candidates=[
                found._replace(crps=scale * found.crps, rmse=scale * found.rmse)
                for found in choice.candidates
            ],
            mean_rates=training.binned.mean_rates(),
            held_out=held_out,
            calibration=choice.calibration,
            track=self._arena if isinstance(self._arena, Track) else None,
            cells=cells,
        )
        verdict.warn_if_useless(held_out)
        return self

    def _given(self, frame: Frame) -> Walls | Track | None:
        """The user's arena, in standard units."""
        if isinstance(self._arena, Track):
            return Track(frame.inward(self._arena.points), self._arena.edges)
        return None if self._arena is None else rasterize(self._arena, frame)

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

    def predict(
        self, recording: Recording, smooth: bool = False, *, keep_posterior: bool = False
    ) -> Decoded:
        """Decode every bin in which anything was observed. It warns if the spikes fit poorly.

        Args:
            recording: Its behaviour is only copied, for scoring. Units are matched by name, and
                one that it lacks is missing, not silent.
            smooth: Also estimate each bin from all the spikes, later ones too.
            keep_posterior: Keep each bin's mass over places, up to 1 GiB.

        Returns:
            The estimates, in the behaviour's units.

        Example:
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> decoder.predict(test).estimate()[0].shape
            (1440, 1)
        """
        make_room()
        return predict(
            self._fit, recording, Wanted(smooth, keep_posterior, self.progress), self._key
        )

    def score(self, recording: Recording, smooth: bool = False) -> Score:
        """Decode a recording, and compare with its behaviour.

        Args:
            recording: Spikes and behaviour.
            smooth: Score the smoothed estimate, and not the causal one.

        Returns:
            The errors and the coverage, beside the errors of guessing.

        Example:
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> decoder.score(test).median_error < 5  # centimetres
            True
        """
        return self.predict(recording, smooth).score(smooth)

    def replay(
        self,
        recording: Recording,
        events: ArrayLike | None = None,
        *,
        bin_width: float = 0.004,
        sweep_speed: float | None = None,
        max_speed: float | None = None,
        num_shuffles: int = 999,
    ) -> Replay:
        """Decode brief events of rest or of pauses with the fitted maps, and test each for order.

        Args:
            recording: Spikes of the decoder's units, with or without behaviour.
            events: Rows of ``[start, end]`` in seconds, a table with those columns, or a pynapple
                ``IntervalSet``. By default, the population's bursts while the animal is still.
            bin_width: Seconds.
            sweep_speed: Roughly how far a sweep goes in a second. By default four times the
                arena's extent.
            max_speed: The animal is still below this speed, and where it is not tracked. By
                default a fifth of its usual speed in training.
            num_shuffles: The most for one event. The least ``p_value`` is one over one more.

        Returns:
            Each event's kind, path and ``p_value``, in the order given.

        Example:
            >>> import snpf_dynamax as sd
            >>> decoder = sd.Decoder(progress=False).fit(sd.scenarios.track_recording())
            >>> decoder.replay(sd.scenarios.track_rest(), [[1.0, 1.15]]).kind.tolist()
            ['continuous']

        References:
            Denovellis and others (2021), Hippocampal replay of experience at real-world speeds.
            Besag and Clifford (1991), Sequential Monte Carlo p-values.
        """
        make_room()
        options = Options(bin_width, sweep_speed, max_speed, num_shuffles, self.seed, self.progress)
        with threadpool_limits(1, "blas"):
            return find_replay(self._fit, recording, events, options)

    def stream(self, start: float = 0.0) -> DecoderStream:
        """Start decoding live.

        Args:
            start: When the first bin begins, in seconds.

        Returns:
            A decoder that takes counts as they arrive.

        Example:
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> decoder.stream(start=72.0)
            DecoderStream(num_bins=0, time=72)
        """
        return DecoderStream(self._fit, self._key, start)

    def save(self, path: PathLike) -> None:
        """Write the fitted decoder, atomically and without pickle.

        Args:
            path: The ``.npz`` file to write.

        Example:
            >>> import tempfile
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     decoder.save(f"{folder}/decoder.npz")
        """
        storage.save(path, self._fit, self.seed)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what ``save`` wrote, in this release or an earlier one.

        Args:
            path: The file.

        Returns:
            The fitted decoder. Fitting it again chooses every setting anew.

        Example:
            >>> import tempfile
            >>> import snpf_dynamax as sd
            >>> train, test = sd.scenarios.track_recording().split()
            >>> decoder = sd.Decoder(progress=False).fit(train)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     decoder.save(f"{folder}/decoder.npz")
            ...     sd.Decoder.load(f"{folder}/decoder.npz").settings == decoder.settings
            True
        """
        fitted, seed = storage.load(path)
        decoder = cls(fitted.bin_width, seed=seed)
        decoder._period, decoder._fitted = fitted.behaviour.period, fitted
        return decoder
