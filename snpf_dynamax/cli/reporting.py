"""``--report``, for ``snpf decode`` and ``snpf replay``."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import snpf_dynamax as sd
from snpf_dynamax.cli import cache
from snpf_dynamax.cli.command import check_suffix
from snpf_dynamax.core.optional import require

HELP = "an .html file to explore, which opens offline"


def check(args: Namespace) -> None:
    """Refuse now what would fail after the work."""
    check_suffix("--report", args.report, (".html", ".htm"))
    if args.report:
        require("plotly")


@contextmanager
def warnings_noted() -> Iterator[list[str]]:
    """Keep the text of each warning, which is shown as usual too."""
    noted, show = [], warnings.showwarning

    def note(text: Warning | str, *others: object) -> None:
        if cache.COMPLAINT not in str(text):
            noted.append(str(text))
        show(text, *others)  # type: ignore[arg-type]

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        yield noted
    finally:
        warnings.showwarning = show


def with_posterior_if_it_fits(
    decoder: "sd.Decoder", part: "sd.Recording", smooth: bool, adapt: bool = False
) -> "sd.Decoded":
    from snpf_dynamax.decoder.places import NoWholePosteriorError

    with suppress(NoWholePosteriorError):
        return decoder.predict(part, smooth, keep_posterior=True, adapt=adapt)
    return decoder.predict(part, smooth, adapt=adapt)


def without_posterior(result: "sd.Decoded") -> "sd.Decoded":
    """So that asking for a report changes no other file."""
    return replace(
        result,
        nodes=None,
        node_size=0.0,
        filtered_mass=None,
        smoothed_mass=None,
        region_shares=None,
    )
