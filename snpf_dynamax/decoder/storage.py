"""A fitted decoder in a file."""

from dataclasses import replace

import numpy as np

from snpf_dynamax.core.archives import Archive, Format
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.records import Record, from_arrays, to_arrays
from snpf_dynamax.decoder.calibration import Calibration
from snpf_dynamax.decoder.designs import Design, GraphDesign, LinearDesign, MapDesign
from snpf_dynamax.decoder.fitted import Behaviour, Fitted, Member
from snpf_dynamax.decoder.result import Score
from snpf_dynamax.decoder.search.validation import Candidate
from snpf_dynamax.decoder.settings import Settings
from snpf_dynamax.decoder.track import Track
from snpf_dynamax.decoder.unsorted.cells import MarkCells
from snpf_dynamax.decoder.unsorted.mixtures import Mixture

_DESIGNS: dict[str, type[Design]] = {
    "maps": MapDesign,
    "linear": LinearDesign,
    "graph": GraphDesign,
}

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
        f"member0.{new}": archive.arrays[old]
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
    added = {"members": [(kind, archive.value("settings"))], "held_out": None}
    return replace(archive, arrays=arrays, metadata=archive.metadata | added)


_FORMAT = Format("decoder", version=2, migrations={1: _from_version_1})


def save(path: PathLike, fitted: Fitted, seed: int) -> None:
    kind_of = {design: name for name, design in _DESIGNS.items()}
    records: dict[str, object] = {
        f"member{number}": each.design for number, each in enumerate(fitted.members)
    }
    others = {
        "behaviour": fitted.behaviour,
        "calibration": fitted.calibration,
        "track": fitted.track,
    }
    for number, mixture in enumerate(fitted.cells.mixtures if fitted.cells else []):
        records[f"electrode{number}"] = mixture
    arrays = {"units": fitted.unit_names}
    for name, record in (records | others).items():
        if record is not None:
            arrays |= to_arrays(record, f"{name}.")
    if fitted.mean_rates is not None:
        arrays["mean_rates"] = fitted.mean_rates
    if fitted.cells is not None:
        arrays["electrodes"] = fitted.cells.electrodes
    metadata = {
        "members": [(kind_of[type(x.design)], x.settings.chosen()) for x in fitted.members],
        "candidates": [(found.settings.chosen(), *found[1:]) for found in fitted.candidates],
        "held_out": fitted.held_out,
        "bin_width": fitted.bin_width,
        "seed": seed,
    }
    _FORMAT.write(path, arrays, metadata)


def _if_saved(kind: type[Record], archive: Archive, prefix: str) -> Record | None:
    is_saved = any(name.startswith(prefix) for name in archive.arrays)
    return from_arrays(kind, archive, prefix) if is_saved else None


def _cells(archive: Archive) -> MarkCells | None:
    if (names := archive.arrays.get("electrodes")) is None:
        return None
    return MarkCells(
        names, [from_arrays(Mixture, archive, f"electrode{x}.") for x in range(len(names))]
    )


def load(path: PathLike) -> tuple[Fitted, int]:
    """The fit, and the seed that was saved with it."""
    archive = _FORMAT.read(path)
    try:
        behaviour, width = from_arrays(Behaviour, archive, "behaviour."), archive.value("bin_width")
        members, held_out = [], archive.value("held_out")
        for number, (kind, settings) in enumerate(archive.value("members")):
            design = from_arrays(_DESIGNS[kind], archive, f"member{number}.")
            members.append(Member(design, Settings(**settings), behaviour, width))
            members[-1].standard_model  # noqa: B018 (a damaged file should fail here, not in use)
        fitted = Fitted(
            members=members,
            behaviour=behaviour,
            unit_names=archive.array("units"),
            bin_width=width,
            candidates=[
                Candidate(Settings(**settings), *scores)
                for settings, *scores in archive.value("candidates")
            ],
            mean_rates=archive.arrays.get("mean_rates"),
            held_out=held_out and Score(*held_out),
            calibration=_if_saved(Calibration, archive, "calibration."),
            track=_if_saved(Track, archive, "track."),
            cells=_cells(archive),
        )
    except (KeyError, TypeError) as error:
        raise archive.damaged(repr(error)) from error
    return fitted, archive.value("seed")
