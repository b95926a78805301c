"""``snpf live`` and ``snpf play``."""

import gc
import math
import sys
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import snpf_dynamax as sd
from snpf_dynamax.cli import reading
from snpf_dynamax.cli.command import Command, check_outputs
from snpf_dynamax.cli.signals import handled_by
from snpf_dynamax.core.files import check_writable, unused_name
from snpf_dynamax.live import open_ephys, sockets
from snpf_dynamax.live.messages import Faults, Source
from snpf_dynamax.live.sockets import Address

if TYPE_CHECKING:
    import zmq

    from snpf_dynamax.live.decoding import LiveDecoding

_DEMO = Path("demo")
_PUBLISHED_PORT = "5560"


def _is_demo(path: Path | None) -> bool:
    return path == _DEMO and not path.exists()


def _add_live_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("decoder", nargs="?", type=Path, help="a saved one, or demo")
    add = parser.add_argument_group("the source (by default, lines on standard input)").add_argument
    port = str(open_ephys.PORT)
    add("--open-ephys", nargs="?", const=port, metavar="HOST:PORT", help=f"(default port {port})")
    add("--stream", metavar="NAME", help="which of its streams (default: the first with spikes)")
    add("--sampling-rate", type=float, metavar="HZ", help="its, if it sends no channel's data")
    add("--duration", type=float, metavar="SECONDS", help="stop after these, on the source's clock")
    add = parser.add_argument_group("decoding").add_argument
    add(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="for late spikes (default 0.005, or as needed)",
    )
    add("--sleep", action="store_true", help="between messages: slower, but it frees a core")
    add("--adapt", action="store_true", help="keep learning the units' tuning")
    add("--recruit", metavar="A,B", help="with --adapt, new units to learn")
    add = parser.add_argument_group("what to write").add_argument
    add("--out", type=Path, help="a .csv of the estimates")
    explained = f"send each as JSON (default {sockets.LOCAL}:{_PUBLISHED_PORT})"
    add("--publish", nargs="?", const=_PUBLISHED_PORT, metavar="[HOST:]PORT", help=explained)
    add("--record", type=Path, metavar="FOLDER", help="the spikes and TTL events, for snpf decode")
    add("--save-decoder", type=Path, help="with --adapt, the decoder as it is at the end")


def _check(args: Namespace) -> None:
    needs = {
        "decoder": ("out", "publish", "wait", "adapt"),
        "adapt": ("recruit", "save_decoder"),
        "open_ephys": ("stream", "sampling_rate"),
    }
    for needed, names in needs.items():
        for name in names:
            if getattr(args, name) not in (None, False) and not getattr(args, needed):
                what = "a decoder" if needed == "decoder" else f"--{needed}"
                raise ValueError(f"--{name} needs {what}; give that too".replace("_", "-"))
    if args.decoder is None and args.record is None:
        raise ValueError("there is nothing to do; give a decoder, or --record FOLDER")
    for name in ("duration", "sampling_rate"):
        if (value := getattr(args, name)) is not None and not 0 < value < math.inf:
            raise ValueError(f"--{name.replace('_', '-')} is {value}; give a positive number")
    if args.wait is not None and not 0 <= args.wait <= 1:
        raise ValueError(f"--wait is {args.wait}; give 0 to 1 seconds")
    if args.out and args.out.suffix.lower() != ".csv":
        raise ValueError(f"--out is {args.out}; give a name that ends in .csv")
    check_outputs([args.decoder], [args.out, args.save_decoder], None)
    if args.record:
        check_writable(args.record.absolute().with_name("folder"))


def _stream(args: Namespace) -> "sd.DecoderStream":
    if _is_demo(args.decoder):
        decoder = sd.Decoder().fit(sd.scenarios.track_recording())
    else:
        decoder = sd.Decoder.load(args.decoder)
    return decoder.stream(adapt=args.adapt, units=args.recruit and args.recruit.split(","))


def _source(
    args: Namespace, context: "zmq.Context | None", decoding: "LiveDecoding | None", faults: Faults
) -> Source:
    from snpf_dynamax.live.lines import LineSource
    from snpf_dynamax.live.receiver import OpenEphysSource
    from snpf_dynamax.live.translation import Translator

    if args.open_ephys is None or context is None:
        print("Reading spikes on standard input", file=sys.stderr)
        return LineSource(sys.stdin.fileno(), faults)

    def is_known(unit: str, electrode: str) -> bool:
        return decoding is None or decoding.name_of(unit, electrode) is not None

    address = Address.from_text("--open-ephys", args.open_ephys)
    translator = Translator(args.stream, args.sampling_rate, is_known, faults)
    needs_waveforms = bool(args.record or (decoding and decoding.is_unsorted))
    print(f"Listening to {address}", file=sys.stderr)
    return OpenEphysSource(context, address, translator, needs_waveforms, faults)


def _live(args: Namespace) -> None:
    from snpf_dynamax.live.decoding import LiveDecoding
    from snpf_dynamax.live.outputs import Publisher, Table
    from snpf_dynamax.live.recorder import Recorder
    from snpf_dynamax.live.session import Session

    _check(args)
    faults = Faults()
    decoding = publisher = table = None
    with ExitStack() as stack:
        context = (
            stack.enter_context(sockets.context()) if args.open_ephys or args.publish else None
        )
        if args.decoder:
            stream = _stream(args)
            decoding = LiveDecoding(stream, args.wait, faults)
            if args.publish and context is not None:
                address = Address.from_text("--publish", args.publish)
                publisher = Publisher(context, address, decoding.average)
            if args.out or not (args.publish or sys.stdout.isatty()):
                file = stack.enter_context(_opened(args.out)) if args.out else sys.stdout
                table = Table(file, decoding.average, stream._no_estimates)
        recorder = args.record and Recorder(args.record.absolute(), faults)
        gc.freeze()  # a collection among the imports' objects would take many bins
        stack.callback(gc.unfreeze)
        source = _source(args, context, decoding, faults)
        duration, spins = args.duration or math.inf, not args.sleep
        session = Session(source, faults, decoding, recorder, publisher, table, duration, spins)
        with handled_by(session.stop):
            session.run()
            if args.save_decoder and decoding is not None:
                decoding.save_adapted(args.save_decoder)


def _opened(path: Path) -> TextIO:
    """A live run cannot be made again, so an earlier one's table is kept."""
    if path.is_file() and path.stat().st_size:
        print(f"The earlier {path} is now {path.rename(unused_name(path))}", file=sys.stderr)
    return path.open("w", encoding="utf-8", newline="")


def _add_play_arguments(parser: ArgumentParser) -> None:
    reading.add_reading_arguments(parser)
    add = parser.add_argument_group("playing").add_argument
    add("--port", default=str(open_ephys.PORT), help=f"on {sockets.LOCAL} (default %(default)s)")
    add("--speed", type=float, default=1.0, help="times the real pace, or inf (default 1)")


def _play(args: Namespace) -> None:
    from snpf_dynamax.live.player import Player

    if not args.speed > 0:
        raise ValueError(f"--speed is {args.speed}; give a positive number, or inf")
    if not args.port.isdecimal():
        raise ValueError(f"--port is {args.port}; give a number, as it plays on this machine alone")
    address = Address.from_text("--port", args.port)
    with sockets.context() as context:
        if _is_demo(args.recording):
            recording = sd.scenarios.track_recording(600, seed=1)
        else:
            recording = sd.load_recording(args.recording, args.behaviour, **reading.keywords(args))
        player = Player(context, address)
        print(f"Waiting for a listener on {address}", flush=True)
        player.wait_for_a_listener()
        player.play(recording, args.speed, progress=True)


LIVE = Command("live", "decode spikes as a rig sends them", _add_live_arguments, _live)
PLAY = Command("play", "send a recording as Open Ephys would", _add_play_arguments, _play, False)
