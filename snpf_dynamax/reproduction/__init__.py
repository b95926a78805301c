"""The paper's experiments, redrawn through the public interface. ``snpf reproduce`` runs them."""

import json
from importlib import import_module
from pathlib import Path

import snpf_dynamax as sd
from snpf_dynamax._files import atomic_path

FORMAT_VERSION = 1
EXPERIMENTS = ("one-dimension", "box", "dimensionality", "variance")


def reproduce(name: str, folder: Path, quick: bool) -> tuple[Path, Path]:
    """Run one experiment, and write its picture and its numbers to ``folder``."""
    folder.mkdir(parents=True, exist_ok=True)
    # Imported late, so that listing the experiments does not wait for JAX.
    figure, numbers = import_module(f"{__name__}.{name.replace('-', '_')}").run(quick)
    picture, table = folder / f"{name}.png", folder / f"{name}.json"
    with atomic_path(table) as scratch:
        content = {"format_version": FORMAT_VERSION, "quick": quick, **numbers}
        scratch.write_text(json.dumps(content, default=lambda x: x.tolist()) + "\n")
    sd.plotting.save(figure, picture)
    return picture, table
