"""A fitted decoder in a file."""

from dataclasses import replace

import numpy as np

from snpf_dynamax.core.archives import Archive, Format
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.records import from_arrays, to_arrays
from snpf_dynamax.decoder.designs import Design, LinearDesign, MapDesign
from snpf_dynamax.decoder.fitted import Behaviour, Fitted
from snpf_dynamax.decoder.search import Candidate
from snpf_dynamax.decoder.settings import Settings

_DESIGNS: dict[str, type[Design]] = {"maps": MapDesign, "linear": LinearDesign}

# What version 1 called each array of a design, and its name now.
_VERSION_1_NAMES = {
    "maps": {
        "plan_rates": "rates",
        "plan_map_low": "low",
        "plan_map_high": "high",
        "plan_sigma": "sigma",
        "plan_jump_rate": "jump_rate",
        "plan_destinations": "destinations",
        "plan_tempering": "tempering",
        "plan_friction": "inertia.friction",
        "plan_speed": "inertia.speed",
        "plan_potential": "inertia.potential",
        "plan_cells": "walls.cells",
        "plan_arena_low": "walls.low",
        "plan_arena_high": "walls.high",
    },
    "linear": {
        "plan_weights": "weights",
        "plan_biases": "biases",
        "plan_drift": "motion.weights",
        "plan_drift_bias": "motion.bias",
        "plan_sigma": "motion.sigma",
        "plan_mean": "mean",
        "plan_covariance": "covariance",
        "plan_tempering": "tempering",
    },
}


def _from_version_1(archive: Archive) -> Archive:
    kind = "maps" if "plan_rates" in archive.arrays else "linear"
    arrays = {
        f"design.{new}": archive.arrays[old]
        for old, new in _VERSION_1_NAMES[kind].items()
        if old in archive.arrays
    }
    arrays |= {
        "units": archive.array("units"),
        "behaviour.mean": archive.array("mean"),
        "behaviour.frame.offset": archive.array("offset"),
        "behaviour.frame.scale": np.asarray(archive.value("scale")),
        "behaviour.period": np.asarray(archive.value("period")),
        "behaviour.low": np.asarray(-archive.value("period") / 2 * archive.value("signed_angles")),
    }
    return replace(archive, arrays=arrays, metadata=archive.metadata | {"design": kind})


_FORMAT = Format("decoder", version=2, migrations={1: _from_version_1})


def save(path: PathLike, fitted: Fitted, seed: int) -> None:
    arrays = to_arrays(fitted.design, "design.") | to_arrays(fitted.behaviour, "behaviour.")
    (kind,) = [name for name, design in _DESIGNS.items() if isinstance(fitted.design, design)]
    metadata = {
        "design": kind,
        "settings": fitted.settings.chosen(),
        "candidates": [(found.settings.chosen(), *found[1:]) for found in fitted.candidates],
        "bin_width": fitted.bin_width,
        "seed": seed,
    }
    if fitted.mean_rates is not None:
        arrays["mean_rates"] = fitted.mean_rates
    _FORMAT.write(path, arrays | {"units": fitted.unit_names}, metadata)


def load(path: PathLike) -> tuple[Fitted, int]:
    """The fit, and the seed that was saved with it."""
    archive = _FORMAT.read(path)
    try:
        fitted = Fitted(
            design=from_arrays(_DESIGNS[archive.value("design")], archive, "design."),
            behaviour=from_arrays(Behaviour, archive, "behaviour."),
            unit_names=archive.array("units"),
            mean_rates=archive.arrays.get("mean_rates"),
            bin_width=archive.value("bin_width"),
            settings=Settings(**archive.value("settings")),
            candidates=[
                Candidate(Settings(**settings), *scores)
                for settings, *scores in archive.value("candidates")
            ],
        )
        fitted.standard_model  # noqa: B018 (a damaged file should fail here, not in use)
    except (KeyError, TypeError) as error:
        raise archive.damaged(repr(error)) from error
    return fitted, archive.value("seed")
