"""``snpf decode``."""

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

import snpf_dynamax as sd
from snpf_dynamax.cli import reading
from snpf_dynamax.cli.command import Command, check_outputs
from snpf_dynamax.core import spans
from snpf_dynamax.core.printing import format_table
from snpf_dynamax.decoder.settings import BACKENDS
from snpf_dynamax.recordings.notes import listed

_DECODER_FLAGS = ("backend", "circular", "degrees", "period", "bin_width", "min_speed")
_USUAL_TRAIN_FRACTION = 0.6  # most of the data to fit on, and enough left for a steady score


def _setting(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    for kind in (int, float):
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)


def _add_arguments(parser: ArgumentParser) -> None:
    reading.add_reading_arguments(parser)
    add = parser.add_argument_group("what to fit on, and what to decode").add_argument
    add(
        "--train-fraction",
        type=float,
        default=_USUAL_TRAIN_FRACTION,
        help="the share to fit on (default 0.6)",
    )
    add("--train", metavar="START:END", help="intervals or epochs to fit on (default: the others)")
    add("--decode", metavar="START:END", help="intervals or epochs to decode (default: the others)")
    add("--min-speed", type=float, help="fit only where the behaviour changes this much a second")
    add = parser.add_argument_group("the decoder").add_argument
    add("--bin-width", type=float, help="seconds (default 1/30, or the data's if that is longer)")
    add("--circular", action="store_true", help="the behaviour is an angle in radians")
    add("--degrees", action="store_true", help="the behaviour is an angle in degrees")
    add("--period", type=float, help="the behaviour wraps after this much, as a belt does")
    add("--smooth", action="store_true", help="also estimate from the whole recording")
    add("--keep-posterior", action="store_true", help="keep each bin's mass over places")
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
    add("--decoder", type=Path, help="decode with a saved decoder, and fit nothing")
    add = parser.add_argument_group("what to write").add_argument
    add("--out", type=Path, help="the result, as .npz, .csv or .nc (netCDF)")
    add("--plot", type=Path, help="a picture")
    add("--save-decoder", type=Path, help="the fitted decoder")


def _chosen(recording: "sd.Recording", flag: str, text: str) -> "sd.Recording":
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


def _rest(recording: "sd.Recording", taken: "sd.Recording") -> "sd.Recording":
    window = np.array([[recording.start, recording.end]])
    rest = spans.subtract(spans.intersect(recording.epochs, window), taken.epochs)
    if len(rest) == 0:
        raise ValueError("those intervals leave nothing over; give both --train and --decode")
    return recording.restrict(rest)


def _parts(recording: "sd.Recording", args: Namespace) -> "tuple[sd.Recording, sd.Recording]":
    if args.train is None and args.decode is None:
        return recording.split(args.train_fraction)
    if args.train_fraction != _USUAL_TRAIN_FRACTION:
        raise ValueError("give --train-fraction, or --train and --decode, not both")
    if args.train is None:
        test = _chosen(recording, "--decode", args.decode)
        return _rest(recording, test), test
    train = _chosen(recording, "--train", args.train)
    if args.decode is None:
        return train, _rest(recording, train)
    test = _chosen(recording, "--decode", args.decode)
    if shared := spans.duration(spans.intersect(train.epochs, test.epochs)):
        warnings.warn(
            f"{shared:.1f} s are both fitted and decoded, so the scores flatter the decoder",
            stacklevel=1,
        )
    return train, test


def _decode(args: Namespace) -> None:
    frame_times = args.frame_times and Path(args.frame_times)
    inputs = [args.recording, args.behaviour, args.decoder, frame_times]
    check_outputs(inputs, [args.out, args.save_decoder], args.plot)
    if unknown := set(dict(args.set)) - set(sd.Settings.__annotations__):
        raise ValueError(f"--set has {sorted(unknown)}; use {list(sd.Settings.__annotations__)}")
    options = {name: getattr(args, name) for name in _DECODER_FLAGS}
    if args.decoder and (any(options.values()) or args.set or args.train):
        raise ValueError("a saved --decoder is already fitted; leave out --train and the settings")
    recording = reading.load(args)
    print(recording.summary(short=True))
    if args.decoder:
        decoder = sd.Decoder.load(args.decoder)
        test = recording if args.decode is None else _chosen(recording, "--decode", args.decode)
    else:
        train, test = _parts(recording, args)
        decoder = sd.Decoder(seed=args.seed, **options | dict(args.set)).fit(train)
    if args.save_decoder:
        decoder.save(args.save_decoder)
    result = decoder.predict(test, smooth=args.smooth, keep_posterior=args.keep_posterior)
    if args.out:
        writers = {".csv": result.to_csv, ".nc": result.to_netcdf}
        writers.get(args.out.suffix.lower(), result.save)(args.out)
    _report(decoder, result)
    if args.plot:
        sd.plotting.save(sd.plotting.plot_decoded(result, args.smooth), args.plot)


def _report(decoder: "sd.Decoder", result: "sd.Decoded") -> None:
    print(
        f"Decoded {len(result.time)} bins of {decoder.bin_width:.4g} s "
        f"from {len(decoder.unit_names)} units"
    )
    print(f"Settings: {decoder.settings}")
    for other in decoder.averaged[1:]:
        changes = other.chosen().items() - decoder.settings.chosen().items()
        print(f"Averaged with: {sd.Settings(**dict(changes))}")  # type: ignore[arg-type]
    if (held_out := decoder.held_out) is not None:
        print(
            f"On held-out training blocks the RMSE was {held_out.rmse:.4g}, "
            f"and always guessing the mean gave {held_out.baseline_rmse:.4g}"
        )
    if result.tracked is None or not np.isfinite(result.tracked).any():
        return
    causal = result.score()
    rows: list[tuple[object, ...]] = [("causal", causal.median_error, causal.rmse, causal.coverage)]
    if result.smoothed_means is not None:
        smoothed = result.score(smoothed=True)
        rows.append(("smoothed", smoothed.median_error, smoothed.rmse, smoothed.coverage))
    rows.append(("always the mean", causal.baseline_median_error, causal.baseline_rmse, ""))
    print(format_table(("estimate", "median error", "RMSE", "coverage"), rows))


DECODE = Command(
    "decode", "fit on part of a recording, and decode another", _add_arguments, _decode
)
