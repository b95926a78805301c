"""What a command is, and the check that every command makes of where it will write."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from snpf_dynamax.core.files import check_writable


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    add_arguments: Callable[[ArgumentParser], None]
    run: Callable[[Namespace], None]
    compiles: bool = True


def check_outputs(inputs: list[Path | None], outputs: list[Path | None], plot: Path | None) -> None:
    """Refuse a bad destination now, not after the work."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, [*outputs, plot]):
        if check_writable(path).resolve() in taken:
            raise ValueError(f"{path} is already an input or an output; choose another name")
        taken.add(path.resolve())
    if plot and plot.suffix.lower() not in ("", ".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"--plot is {plot}; give a name that ends in .png, .pdf, .svg or .jpg")
