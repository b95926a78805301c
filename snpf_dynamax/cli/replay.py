"""``snpf replay``."""

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

import snpf_dynamax as sd
from snpf_dynamax.cli import fitting, reading, reporting
from snpf_dynamax.cli.command import Command, check_outputs
from snpf_dynamax.recordings.readers.events import read_events


def _add_arguments(parser: ArgumentParser) -> None:
    reading.add_reading_arguments(parser)
    add = parser.add_argument_group("what to fit on, and where to look").add_argument
    add("--train", metavar="START:END", help="intervals or epochs to fit on (default: all tracked)")
    add("--decode", metavar="START:END", help="intervals or epochs to look in (default: all)")
    add("--events", type=Path, help="a table with columns start and end (default: find bursts)")
    add("--max-speed", type=float, help="find bursts only where the animal is slower than this")
    add("--sweep-speed", type=float, help="how far a sweep goes in a second (default 4 extents)")
    add("--shuffles", type=int, default=999, help="the most for each event (default 999)")
    fitting.add_decoder_arguments(parser)
    add = parser.add_argument_group("what to write").add_argument
    add("--out", type=Path, help="a .csv with a row for each event")
    add("--plot", type=Path, help="a picture of one event")
    add("--event", type=int, help="its row, from 0 (default: the clearest)")
    add("--report", type=Path, help=reporting.HELP)


def _run(args: Namespace) -> None:
    with reporting.warnings_noted() as noted:
        _replay(args, noted)


def _replay(args: Namespace, noted: list[str]) -> None:
    reporting.check(args)
    inputs = [*fitting.input_files(args), args.events]
    check_outputs(inputs, [args.out, args.save_decoder, args.report], args.plot)
    if args.out and args.out.suffix.lower() not in (".csv", ".txt", ""):
        raise ValueError(f"--out is {args.out}; give a name that ends in .csv")
    decoder, events = fitting.unfitted(args), args.events and read_events(args.events)
    recording = reading.load(args)
    print(recording._summary_for(decoder._period))
    searched = (
        recording if args.decode is None else fitting.chosen(recording, "--decode", args.decode)
    )
    train = recording if args.train is None else fitting.chosen(recording, "--train", args.train)
    decoder = sd.Decoder.load(args.decoder) if args.decoder else decoder.fit(train)
    if args.save_decoder:
        decoder.save(args.save_decoder)
    fitting.print_fit(decoder)
    speeds = {"sweep_speed": args.sweep_speed, "max_speed": args.max_speed}
    replay = decoder.replay(searched, events, num_shuffles=args.shuffles, **speeds)
    if args.out:
        replay.to_csv(args.out)
    print(*replay._tally(), sep="\n")
    if args.report:
        result = None
        if not args.decoder:
            # Fitting has named the lost units of this part.
            with warnings.catch_warnings(action="ignore", category=sd.exceptions.LostUnitWarning):
                result = reporting.with_posterior_if_it_fits(decoder, train, False)
        about = {"replay": replay, "title": f"Replay in {args.recording.name}", "warnings": noted}
        sd.write_report(args.report, decoder, recording, result, **about)  # type: ignore[arg-type]
    if args.plot:
        sd.plotting.save(sd.plotting.plot_replay(replay, _shown(replay, args.event)), args.plot)


def _shown(replay: "sd.Replay", asked: int | None) -> int:
    if not 0 <= (asked or 0) < len(replay):
        raise ValueError(
            f"there are {len(replay)} events, so --plot has no event {asked or 0} to draw"
        )
    return int(replay._clearest_first()[0]) if asked is None else asked


REPLAY = Command("replay", "find and classify replay in rest or in pauses", _add_arguments, _run)
