"""``snpf decode``."""

import argparse
from pathlib import Path

import numpy as np

import snpf_dynamax as sd
from snpf_dynamax.cli.command import Command, check_outputs
from snpf_dynamax.core.printing import format_table
from snpf_dynamax.decoder.settings import BACKENDS


def _decode(args: argparse.Namespace) -> None:
    inputs = [args.recording, args.behaviour, args.decoder]
    check_outputs(inputs, [args.out, args.save_decoder], args.plot)
    options = {name: getattr(args, name) for name in ("series", "sampling_rate", "labels")}
    recording = sd.load_recording(args.recording, args.behaviour, **options)
    settings = {
        name: getattr(args, name) for name in ("backend", "circular", "degrees", "bin_width")
    }
    if args.decoder:
        if any(settings.values()) or args.set:
            raise ValueError("a saved --decoder already has its settings; leave out the others")
        decoder, test = sd.Decoder.load(args.decoder), recording
    else:
        train, test = recording.split(args.train_fraction)
        if unknown := set(dict(args.set)) - set(sd.Settings.__annotations__):
            raise ValueError(
                f"--set has {sorted(unknown)}; use {list(sd.Settings.__annotations__)}"
            )
        decoder = sd.Decoder(seed=args.seed, **settings | dict(args.set)).fit(train)
    if args.save_decoder:
        decoder.save(args.save_decoder)
    result = decoder.predict(test, smooth=args.smooth)
    if args.out:
        result.save(args.out)
    print(
        f"Decoded {len(result.time)} bins of {decoder.bin_width:.4g} s "
        f"from {len(decoder.unit_names)} units"
    )
    print(f"Settings: {decoder.settings}")
    if result.tracked is not None and np.isfinite(result.tracked).any():
        score = result.score()
        rows = [
            ("causal", *score[:3]),
            *([("smoothed", *result.score(True)[:3])] if args.smooth else []),
        ]
        guess = "always the mean", score.baseline_median_error, score.baseline_rmse, ""
        print(format_table(("estimate", "median error", "RMSE", "coverage"), [*rows, guess]))
    if args.plot:
        sd.plotting.save(sd.plotting.plot_decoded(result, args.smooth), args.plot)


def _setting(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    for kind in (int, float):
        try:
            return name, kind(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value)


def _add_decode_arguments(decode: argparse.ArgumentParser) -> None:
    add, names = decode.add_argument, lambda text: text.split(",")
    add("recording", type=Path, help=".npz, .nwb, .csv or .tsv file, or a Kilosort folder")
    add("--behaviour", "--behavior", type=Path, help="the behaviour's file, if it is separate")
    add("--series", type=names, help="the behaviour's NWB series or columns, with commas between")
    add("--sampling-rate", type=float, help="samples per second, for a Kilosort folder")
    add("--labels", type=names, help="cluster labels to keep, such as good,mua")
    add("--train-fraction", type=float, default=0.6, help="the share to fit on (default 0.6)")
    add("--bin-width", type=float, help="seconds (default 1/30, or the tracking's interval)")
    add("--circular", action="store_true", help="the behaviour is an angle in radians")
    add("--degrees", action="store_true", help="the behaviour is an angle in degrees")
    add("--smooth", action="store_true", help="also estimate from the whole recording")
    add("--backend", choices=BACKENDS, help="default: bpf for rate maps, adf for log-linear")
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a setting",
    )
    add("--seed", type=int, default=0, help="of the particle noise")
    add("--out", type=Path, help="write the result as .npz")
    add("--plot", type=Path, help="write a picture")
    add("--save-decoder", type=Path, help="write the fitted decoder")
    add("--decoder", type=Path, help="decode all of the recording with a saved decoder")


DECODE = Command(
    "decode", "fit on a recording's start, decode the rest", _add_decode_arguments, _decode
)
