"""Choosing the settings of a model with continuous states: rate maps, or log-linear rates.

Held-out spike likelihood, which is cheap, settles the encoder's shape. Decoding the held-out blocks
then settles the rest, one setting at a time. All those candidates have one set of array shapes, so
they share one compilation.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property
from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.backends.by_name import make_backend
from snpf_dynamax.core.angles import short_way
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.core.types import Key
from snpf_dynamax.decoder.designs import Design, Inertia, LinearDesign, MapDesign, Walls
from snpf_dynamax.decoder.encoders import linear, maps
from snpf_dynamax.decoder.motion import free
from snpf_dynamax.decoder.search.validation import WARM_UP, Candidate, Columns, Misses, crps
from snpf_dynamax.decoder.settings import Setting, Settings
from snpf_dynamax.decoder.training import Training

Value = TypeVar("Value")

_SEARCH_PARTICLES = 400  # enough to rank candidates, at a quarter of the cost
_PARTICLE_BACKENDS = ("bpf", "calibrated", "ekspf")
# With velocity in the maps the posterior has more peaks, so scores are noisier and both are larger.
_FINAL_PARTICLES = {False: 1500, True: 3000}
_SEARCH_BINS = {False: 2560, True: 4096}  # of each held-out block
_TEMPERINGS = tuple(float(f"{2 ** (-step / 2):.2g}") for step in range(13))  # 1 to 0.016
_JUMP_RATE = 0.003  # a second; some particle then jumps every few bins
_MARGIN = 0.015  # a change may be chance unless it gains this share
_STANDARD_ERRORS = 1.5  # and this many standard errors of its gain over the stretches
_STRETCHES = 16  # each then lasts many times as long as an error does
_VELOCITY_GAIN = 1.03  # less does not repay the particles that two more axes need
_RIVAL_GAIN = 0.75  # an encoder that explains this share of the best one's gain is decoded too


class Selector:
    """Fits and scores candidates. Whatever ``fixed`` sets is never changed."""

    def __init__(
        self, training: Training, fixed: Settings, given_arena: Walls | None, key: Key
    ) -> None:
        self.training, self.fixed, self.given_arena, self.key = training, fixed, given_arena, key
        self.tried: dict[Settings, Candidate] = {}
        self._linear = cache(lambda lag: linear.LinearFitter(training, lag))
        self._encoder_fit = cache(self._fit_encoder)
        self._rates = cache(lambda *arguments: self._maps.rates(*arguments))
        self._velocity_axes = False
        self._by_stretch: dict[Settings, NDArray] = {}
        self._held_out: dict[Settings, tuple[Misses, Columns]] = {}

    @cached_property
    def _maps(self) -> maps.MapFitter:
        return maps.MapFitter(self.training)

    def _fit_encoder(
        self, smoothing: float | None, use_velocity: bool | None, lag: int | None
    ) -> tuple[float, NDArray]:
        if lag is None:
            expected = self._maps.held_out_counts(cast(float, smoothing), bool(use_velocity))
        else:
            expected = self._linear(lag).held_out_counts()
        return self.training.gain(expected), self.training.trust(expected)

    def _gain(self, settings: Settings) -> float:
        return self._encoder_fit(settings.smoothing, settings.use_velocity, settings.lag)[0]

    def _options(self, name: str, values: Iterable[Value]) -> list[Value]:
        given = getattr(self.fixed, name)
        return list(values) if given is None else [given]

    def _start(self, **defaults: Setting) -> Settings:
        shared: dict[str, Setting] = {"motion_scale": 1.0, "tempering": 0.35, "dispersion": True}
        return Settings(**shared | defaults | self.fixed.chosen())  # type: ignore[arg-type]

    def _map_start(self) -> Settings | None:
        fixed, training = self.fixed, self.training
        wants_linear = fixed.encoder == "log_linear" or fixed.motion == "linear"
        if wants_linear or fixed.lag is not None or training.dim > maps.MAX_DIM:
            return None
        motion = "random_walk" if fixed.backend == "grid" else "smooth"
        arena = "ring" if training.circular else "mask"
        start = self._start(
            encoder="rate_maps",
            motion=motion,
            arena=arena,
            jump_rate=_JUMP_RATE,
            occupancy=1.0 if motion == "smooth" else 0.0,
            use_velocity=False,
        )
        smoothings = self._options("smoothing", maps.SMOOTHINGS)
        start = max((replace(start, smoothing=s) for s in smoothings), key=self._gain)
        can_use_velocity = start.motion == "smooth" and training.dim < 3
        if start.use_velocity and not can_use_velocity:
            raise ValueError("use_velocity needs smooth motion in one or two dimensions")
        # The ADF and the EKSPF evaluate every map at every point, too slowly for four axes.
        if (
            fixed.use_velocity is None
            and can_use_velocity
            and fixed.backend not in ("adf", "ekspf")
        ):
            moving = replace(start, use_velocity=True)
            if self._gain(moving) - self._gain(start) > (_VELOCITY_GAIN - 1) * abs(
                self._gain(start)
            ):
                start = moving
        self._velocity_axes = bool(start.use_velocity)
        return start

    def _linear_start(self, rival: Settings | None) -> Settings | None:
        fixed = self.fixed
        of_maps = fixed.smoothing, fixed.use_velocity, fixed.arena, fixed.jump_rate, fixed.occupancy
        wants_maps = fixed.encoder == "rate_maps" or fixed.motion in ("smooth", "random_walk")
        if wants_maps or any(x is not None for x in of_maps):
            return None
        if self.training.circular or fixed.backend == "grid":
            return None
        lags = self._options("lag", linear.candidate_lags(self.training.dt))
        start = self._start(encoder="log_linear", motion="linear", tempering=0.5)
        options = [replace(start, lag=lag) for lag in lags if self._linear(lag).usable]
        if rival and options and self._gain(options[len(options) // 2]) < self._gain(rival) / 2:
            return None  # no other lag would close that gap
        best = max(map(self._gain, options), default=0)
        return next((s for s in options if self._gain(s) >= best - 0.005 * abs(best)), None)

    @property
    def can_be_linear(self) -> bool:
        """Whether the tracking has runs long enough for a state with lags."""
        return self._linear_start(None) is not None

    def design(self, settings: Settings, fold: int | None = None) -> Design:
        """A model fitted outside ``fold``, or to all the training data."""
        trust = self._encoder_fit(settings.smoothing, settings.use_velocity, settings.lag)[1]
        weights = trust if settings.dispersion else np.ones_like(trust)
        assert settings.tempering is not None
        tempering = np.minimum(settings.tempering * weights, max(settings.tempering, 1))
        build = self._map_design if settings.lag is None else self._linear_design
        return build(settings, fold, tempering)

    def _linear_design(self, settings: Settings, fold: int | None, tempering: NDArray) -> Design:
        fitter = self._linear(settings.lag)
        (weights, biases), motion = fitter.encoder(fold), fitter.motion(fold)
        motion = replace(motion, sigma=motion.sigma * settings.motion_scale)
        covariance = np.cov(fitter.states[fitter.known].T) + 1e-4 * np.diag(fitter.scale**2)
        return LinearDesign(weights, biases, motion, fitter.mean, covariance, tempering)

    def _map_design(self, settings: Settings, fold: int | None, tempering: NDArray) -> Design:
        assert settings.motion_scale is not None and settings.jump_rate is not None
        training, fitter, searching = self.training, self._maps, fold is not None
        rates = self._rates(fold, settings.smoothing, settings.use_velocity)
        if settings.use_velocity or (searching and self._velocity_axes):
            rates = np.broadcast_to(rates, (len(rates), *fitter.shape))
        else:
            rates = rates.reshape(rates.shape[: 1 + training.dim])
        # A velocity that lasts one bin is a random walk, with the same shapes as smooth motion.
        memory = free.velocity_memory(training) if settings.motion == "smooth" else training.dt
        sigma, smooth = free.smooth_motion(training, memory, settings.motion_scale)
        inertia: Inertia | None = smooth
        if settings.motion == "random_walk" and not searching:
            sigma, inertia = sigma * training.dt, None
        elif searching or settings.occupancy:
            # In this potential, the motion spends its time where the animal did.
            pull = (settings.occupancy or 0.0) if settings.motion == "smooth" else 0.0
            depth = pull * np.mean(smooth.speed**2)
            inertia = replace(smooth, potential=-depth * memory * fitter.log_occupancy(fold))
        walls = None
        if not training.circular:
            walls = self.given_arena or free.visited_cells(training, fold, settings.arena == "box")
        return MapDesign(
            rates=rates,
            low=fitter.low[: rates.ndim - 1],
            high=fitter.high[: rates.ndim - 1],
            sigma=sigma,
            jump_rate=settings.jump_rate,
            destinations=free.destinations(training, fold),
            tempering=tempering,
            inertia=inertia,
            walls=walls,
        )

    def _score(self, settings: Settings) -> Candidate:
        if settings in self.tried:
            return self.tried[settings]
        training, errors, variances, paths = self.training, [], [], []
        limit = _SEARCH_BINS[self._velocity_axes]
        # The calibrated filter tends to the same posterior as the BPF, and so wants its settings.
        name = "ekspf" if settings.backend == "ekspf" else "bpf"
        backend = make_backend(
            "adf" if settings.encoder == "log_linear" else name, _SEARCH_PARTICLES
        )
        for fold, block in enumerate(training.held_out):
            model = self.design(settings, fold).build(training.dt, backend)
            counts, path = training.binned.counts[block][:limit], training.path[block][:limit]
            found = model.filter(model.initialize()[0], counts, key=self.key, progress=False)
            scored = training.known[block][:limit].copy()
            scored[: min(round(WARM_UP / training.dt), scored.sum() // 4)] = False
            errors.append((np.asarray(found.filtered_means)[:, : training.dim] - path)[scored])
            variances.append(
                np.einsum("tii->ti", found.filtered_covariances)[scored, : training.dim]
            )
            paths.append(path[scored])
        error = np.concatenate(errors)
        misses = Misses(short_way(error) if training.circular else error, np.concatenate(variances))
        self.tried[settings] = Candidate._of(settings, *misses)
        self._held_out[settings] = misses, np.concatenate(paths)
        stretches = np.array_split(crps(*misses), _STRETCHES)
        self._by_stretch[settings] = np.array([stretch.mean() for stretch in stretches])
        self._bar.update()
        return self.tried[settings]

    def _climb(self, best: Candidate, name: str, ladder: tuple, margin: float) -> Candidate:
        """Walk along ``ladder`` from the current value, for as long as it helps."""
        if getattr(self.fixed, name) is not None:
            return best
        start = ladder.index(getattr(best.settings, name))
        for steps in (ladder[start + 1 :], ladder[:start][::-1]):
            for value in steps:
                rival = self._score(replace(best.settings, **{name: value}))
                gains = self._by_stretch[best.settings] - self._by_stretch[rival.settings]
                noise = _STANDARD_ERRORS * gains.std(ddof=1) / _STRETCHES**0.5 if margin else 0
                if best.cost - rival.cost <= max(margin * best.cost, noise):
                    break
                best = rival
            if getattr(best.settings, name) != ladder[start]:
                break
        return best

    def _tune(self, start: Settings) -> Candidate:
        best = self._climb(self._score(start), "tempering", _TEMPERINGS, 0)
        if start.encoder == "rate_maps":
            best = self._climb(best, "smoothing", maps.SMOOTHINGS, _MARGIN)
            best = self._climb(best, "use_velocity", (start.use_velocity, False), _MARGIN)
            if not best.settings.use_velocity and start.backend != "grid":
                best = self._climb(best, "motion", ("smooth", "random_walk"), _MARGIN)
            if best.settings.motion == "smooth":
                best = self._climb(best, "occupancy", (1.0, 0.0), _MARGIN)
            if not self.training.circular:
                best = self._climb(best, "arena", ("mask", "box"), _MARGIN)
        best = self._climb(best, "motion_scale", (0.5, 0.7, 1.0, 1.4, 2.0, 2.8), _MARGIN)
        best = self._climb(best, "dispersion", (True, False), _MARGIN)
        return self._climb(best, "tempering", _TEMPERINGS, 0)

    def choose(self, progress: bool) -> Settings:
        """The best settings found."""
        with progress_bar(None, "Choosing settings", progress, " candidates") as self._bar:
            with_maps = self._map_start()
            starts = [start for start in (with_maps, self._linear_start(with_maps)) if start]
            if not starts:
                raise ValueError(
                    f"no encoder suits {self.training.dim} columns of behaviour with the settings "
                    f"({self.fixed}); lag is for log_linear, while angles, arenas, smoothing and "
                    "the grid are for rate_maps, of at most 3 columns"
                )
            best_gain = max(map(self._gain, starts))
            rivals = [s for s in starts if self._gain(s) >= min(_RIVAL_GAIN * best_gain, best_gain)]
            best = min(map(self._tune, rivals), key=lambda candidate: candidate.cost).settings
        self.best_held_out = self._held_out[best]
        backend = best.backend or ("bpf" if best.encoder == "rate_maps" else "adf")
        particles = best.num_particles
        if particles is None and backend in _PARTICLE_BACKENDS:
            particles = _FINAL_PARTICLES[bool(best.use_velocity)]
        return replace(best, backend=backend, num_particles=particles)
