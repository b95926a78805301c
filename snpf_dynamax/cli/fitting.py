"""What ``snpf decode`` and ``snpf replay`` share: choosing times, and getting a decoder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

import snpf_dynamax as sd
from snpf_dynamax.cli import reading
from snpf_dynamax.core import spans
from snpf_dynamax.decoder.settings import BACKENDS
from snpf_dynamax.recordings.notes import listed

_DECODER_FLAGS = ("backend", "circular", "degrees", "period", "bin_width", "min_speed")


def _setting(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    for kind in (int, float):
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)


def add_decoder_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the decoder").add_argument
    add("--bin-width", type=float, help="seconds (default 1/30, or the data's if that is longer)")
    add("--min-speed", type=float, help="fit only where the behaviour changes this much a second")
    add("--circular", action="store_true", help="the behaviour is an angle in radians")
    add("--degrees", action="store_true", help="the behaviour is an angle in degrees")
    add("--period", type=float, help="the behaviour wraps after this much, as a belt does")
    add("--backend", choices=BACKENDS, help="the filter (default: the model's own)")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a setting",
    )
    add("--seed", type=int, default=0, help="of all random draws")
    add("--decoder", type=Path, help="use a saved decoder, and fit nothing")
    add("--save-decoder", type=Path, help="write the decoder, as adapted if it adapts")


def input_files(args: Namespace) -> list[Path | None]:
    frame_times = args.frame_times and Path(args.frame_times)
    return [args.recording, args.behaviour, args.decoder, frame_times]


def unfitted(args: Namespace) -> "sd.Decoder":
    """The decoder that the flags describe. A mistake in them shows before any file is read."""
    if unknown := set(dict(args.set)) - set(sd.Settings.__annotations__):
        raise ValueError(f"--set has {sorted(unknown)}; use {list(sd.Settings.__annotations__)}")
    options = {name: getattr(args, name) for name in _DECODER_FLAGS}
    if args.decoder and (any(options.values()) or args.set or args.train):
        raise ValueError("a saved --decoder is already fitted; leave out --train and the settings")
    return sd.Decoder(seed=args.seed, **options | dict(args.set))


def print_fit(decoder: "sd.Decoder") -> None:
    print(f"Settings: {decoder.settings}")
    for other in decoder.averaged[1:]:
        changes = other.chosen().items() - decoder.settings.chosen().items()
        print(f"Averaged with: {sd.Settings(**dict(changes))}")  # type: ignore[arg-type]
    if (held_out := decoder.held_out) is not None:
        print(
            f"On held-out training blocks the RMSE was {held_out.rmse:.4g}, "
            f"and always guessing the mean gave {held_out.baseline_rmse:.4g}"
        )


def chosen(recording: "sd.Recording", flag: str, text: str) -> "sd.Recording":
    wanted = reading.intervals_or_names(flag, text)
    if isinstance(wanted, np.ndarray):
        return recording.restrict(wanted)
    named = recording.named_epochs
    if unknown := [name for name in wanted if name not in named]:
        raise ValueError(
            f"{flag} has {listed(unknown)}; give START:END in seconds, or names of epochs, "
            f"of which the recording has {listed(named) or 'none'}"
        )
    return recording.restrict(spans.union(*(named[name] for name in wanted)))


def rest(recording: "sd.Recording", taken: "sd.Recording") -> "sd.Recording":
    window = np.array([[recording.start, recording.end]])
    rest = spans.subtract(spans.intersect(recording.epochs, window), taken.epochs)
    if len(rest) == 0:
        raise ValueError("those intervals leave nothing over; give both --train and --decode")
    return recording.restrict(rest)
