"""What fitting a decoder finds, and the file that holds it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax._files import PathLike, read_archive, write_archive
from snpf_dynamax.decoding.blueprint import Blueprint, Frame, build_model, make_backend
from snpf_dynamax.decoding.result import Decoded
from snpf_dynamax.decoding.selection import Candidate
from snpf_dynamax.decoding.settings import Settings
from snpf_dynamax.inference.posterior import Posterior
from snpf_dynamax.inference.protocol import Backend
from snpf_dynamax.models.ssm import PointProcessSSM

FORMAT_VERSION = 1
_GRID_POINTS = {1: None, 2: 45}


@dataclass(frozen=True)
class Fitted:
    """All that fitting found. Filters run in standard units, so no choice of unit changes them."""

    plan: Blueprint
    settings: Settings
    candidates: list[Candidate]
    frame: Frame
    unit_names: NDArray
    training_mean: NDArray
    bin_width: float
    period: float
    signed_angles: bool

    @cached_property
    def backend(self) -> Backend:
        name, particles = str(self.settings.backend), self.settings.num_particles or 1000
        return make_backend(name, particles, _GRID_POINTS.get(len(self.training_mean)))

    @cached_property
    def standard_model(self) -> PointProcessSSM:
        return build_model(self.plan, self.bin_width, self.backend)

    @cached_property
    def model(self) -> PointProcessSSM:
        if self.period:
            return self.standard_model
        return build_model(self.plan, self.bin_width, self.backend, self.frame)

    def wrap(self, states: NDArray) -> NDArray:
        """States with any angle in the range that the training angles used."""
        if self.period:
            low = -self.period / 2 if self.signed_angles else 0
            states[..., 0] = (states[..., 0] - low) % self.period + low
        return states

    def decoded(self, time: NDArray, posterior: Posterior) -> Decoded:
        moments: dict[str, Any] = {}
        for kind in ("filtered", "smoothed")[: 1 + (posterior.smoothed_means is not None)]:
            means, covariances = (
                getattr(posterior, f"{kind}_{x}") for x in ("means", "covariances")
            )
            moments[f"{kind}_means"] = self.wrap(self.frame.outward(means))
            moments[f"{kind}_covariances"] = self.frame.scale**2 * np.asarray(covariances, float)
        about = {"training_mean": self.training_mean, "unit_names": self.unit_names}
        return Decoded(time=time, period=self.period, **about, **moments)

    def save(self, path: PathLike, seed: int) -> None:
        arrays = {f"plan_{name}": values for name, values in self.plan.items()}
        arrays |= {
            "offset": self.frame.offset,
            "units": self.unit_names,
            "mean": self.training_mean,
        }
        metadata = {
            "settings": self.settings.chosen(),
            "candidates": [(found.settings.chosen(), *found[1:]) for found in self.candidates],
            "scale": self.frame.scale,
            "bin_width": self.bin_width,
            "period": self.period,
            "signed_angles": self.signed_angles,
            "seed": seed,
        }
        write_archive(path, "decoder", FORMAT_VERSION, arrays, metadata)

    @classmethod
    def load(cls, path: PathLike) -> tuple[Self, int]:
        """The fit, and the seed that was saved with it."""
        arrays, saved = read_archive(path, "decoder", FORMAT_VERSION)
        try:
            fitted = cls(
                {name[5:]: x for name, x in arrays.items() if name.startswith("plan_")},
                Settings(**saved["settings"]),
                [Candidate(Settings(**tried), *scores) for tried, *scores in saved["candidates"]],
                Frame(arrays["offset"], saved["scale"]),
                arrays["units"],
                arrays["mean"],
                *(saved[name] for name in ("bin_width", "period", "signed_angles")),
            )
            fitted.standard_model  # noqa: B018 (a damaged file should fail here)
            return fitted, saved["seed"]
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error!r}); save the decoder again") from error
