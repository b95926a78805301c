"""``snpf decode``."""

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

import snpf_dynamax as sd
from snpf_dynamax.cli import fitting, reading, reporting
from snpf_dynamax.cli.command import Command, check_outputs, write_result
from snpf_dynamax.core import spans
from snpf_dynamax.core.printing import format_table
from snpf_dynamax.core.warnings import InputWarning, warn
from snpf_dynamax.decoder.adaptation.unit_changes import STATUSES

_USUAL_TRAIN_FRACTION = 0.6  # most of the data to fit on, and enough left for a steady score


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
    add("--adapt", action="store_true", help="keep learning the units' tuning while decoding")
    fitting.add_decoder_arguments(parser)
    add = parser.add_argument_group("what to write").add_argument
    add("--smooth", action="store_true", help="also estimate from the whole recording")
    add("--keep-posterior", action="store_true", help="keep each bin's mass over places")
    add("--out", type=Path, help="the result, as .npz, .csv or .nc (netCDF)")
    add("--plot", type=Path, help="a picture")
    add("--report", type=Path, help=reporting.HELP)


def _parts(recording: "sd.Recording", args: Namespace) -> "tuple[sd.Recording, sd.Recording]":
    if args.train is None and args.decode is None:
        return recording.split(args.train_fraction)
    if args.train_fraction != _USUAL_TRAIN_FRACTION:
        raise ValueError("give --train-fraction, or --train and --decode, not both")
    if args.train is None:
        test = fitting.chosen(recording, "--decode", args.decode)
        return fitting.rest(recording, test), test
    train = fitting.chosen(recording, "--train", args.train)
    if args.decode is None:
        return train, fitting.rest(recording, train)
    test = fitting.chosen(recording, "--decode", args.decode)
    if shared := spans.duration(spans.intersect(train.epochs, test.epochs)):
        warn(
            f"{shared:.1f} s are both fitted and decoded, so the scores flatter the decoder",
            InputWarning,
        )
    return train, test


def _run(args: Namespace) -> None:
    with reporting.warnings_noted() as noted:
        _decode(args, noted)


def _decode(args: Namespace, noted: list[str]) -> None:
    reporting.check(args)
    check_outputs(fitting.input_files(args), [args.out, args.save_decoder, args.report], args.plot)
    decoder = fitting.unfitted(args)
    recording = reading.load(args)
    print(decoder._summary_of(recording))
    if args.decoder:
        decoder = sd.Decoder.load(args.decoder)
        test = (
            recording if args.decode is None else fitting.chosen(recording, "--decode", args.decode)
        )
    else:
        train, test = _parts(recording, args)
        decoder.fit(train)
    if args.save_decoder:
        with warnings.catch_warnings(action="ignore"):  # decoding will give them
            (decoder.adapt(test) if args.adapt else decoder).save(args.save_decoder)
    if args.report and not args.keep_posterior:
        whole = reporting.with_posterior_if_it_fits(decoder, test, args.smooth, args.adapt)
        result = reporting.without_posterior(whole)
    else:
        result = whole = decoder.predict(
            test, args.smooth, keep_posterior=args.keep_posterior, adapt=args.adapt
        )
    if args.out:
        write_result(result, args.out)
    _print_scores(decoder, result)
    if args.plot:
        sd.plotting.save(sd.plotting.plot_decoded(result, args.smooth), args.plot)
    if args.report:
        title = f"Decoding {args.recording.name}"
        sd.write_report(args.report, decoder, recording, whole, title=title, warnings=noted)


def _print_scores(decoder: "sd.Decoder", result: "sd.Decoded") -> None:
    sources = "units" if decoder.electrode_names is None else "cells of marks"
    print(
        f"Decoded {len(result.time)} bins of {decoder.bin_width:.4g} s "
        f"from {len(decoder.unit_names)} {sources}"
    )
    fitting.print_fit(decoder)
    if (changes := result.unit_changes) is not None:
        tally = [f"{np.sum(changes.status == status)} {status}" for status in STATUSES]
        print(
            f"Adapting left {', '.join(tally)}, and held back for "
            f"{spans.duration(changes.held_back):.0f} s"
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


DECODE = Command("decode", "fit on part of a recording, and decode another", _add_arguments, _run)
