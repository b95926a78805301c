"""The paper's experiments, redrawn through the public interface. ``snpf reproduce`` runs them."""

import json
from pathlib import Path

from snpf_dynamax import plotting
from snpf_dynamax._files import atomic_path
from snpf_dynamax.reproduction import box, dimensionality, one_dimension, variance

FORMAT_VERSION = 1
_EXPERIMENTS = {
    "one-dimension": one_dimension.run,
    "box": box.run,
    "dimensionality": dimensionality.run,
    "variance": variance.run,
}


def reproduce(name: str, folder: Path, quick: bool) -> tuple[Path, Path]:
    """Run one experiment, and write its picture and its numbers to ``folder``."""
    folder.mkdir(parents=True, exist_ok=True)
    figure, numbers = _EXPERIMENTS[name](quick)
    picture, table = folder / f"{name}.png", folder / f"{name}.json"
    with atomic_path(table) as scratch:
        content = {"format_version": FORMAT_VERSION, "quick": quick, **numbers}
        scratch.write_text(json.dumps(content, default=lambda x: x.tolist()) + "\n")
    plotting.save(figure, picture)
    return picture, table
