"""How quickly ``snpf live`` answers, how many spikes it holds, and whether an hour loses anything.

    python benchmarks/live_decoding.py [FOLDER] [--parts latency rate soak] [--seconds 50]

Run it with two cores free. This process plays the rig and the controller, over 127.0.0.1. With the
FOLDER of real recordings, it also times one of those.
"""

import argparse
import json
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import zmq

import snpf_dynamax as sd
from snpf_dynamax.core.printing import format_table
from snpf_dynamax.live.open_ephys import frames_of
from snpf_dynamax.live.player import blocks

WIDTH, RIG, CONTROLLER = 0.01, 25556, 25560
LIVE = [sys.executable, "-m", "snpf_dynamax", "live", "--open-ephys", str(RIG)]
# What the two sockets alone cost: a program that only answers each data message.
RELAY = f"""
import zmq
rig, out = zmq.Context.instance().socket(zmq.SUB), zmq.Context.instance().socket(zmq.PUB)
out.bind("tcp://127.0.0.1:{CONTROLLER}"), rig.connect("tcp://127.0.0.1:{RIG}"), rig.subscribe(b"")
while True:
    if rig.recv_multipart()[0] == b"DATA\\0":
        out.send(b"{{}}")
"""


def simulated(seconds: float, units: int, tetrodes: int | None = None) -> tuple[sd.Recording, ...]:
    lengths = 240, seconds
    return tuple(
        sd.scenarios.track_recording(length, units, seed, tetrodes)
        for seed, length in enumerate(lengths)
    )


@contextmanager
def running(command: list[str]) -> Iterator[tuple[zmq.Socket, zmq.Socket, subprocess.Popen]]:
    with zmq.Context() as context, context.socket(zmq.XPUB) as rig, context.socket(zmq.SUB) as sub:
        rig.xpub_nodrop, rig.linger, sub.rcvhwm = 1, 0, 0
        rig.bind(f"tcp://127.0.0.1:{RIG}")
        sub.connect(f"tcp://127.0.0.1:{CONTROLLER}")
        sub.subscribe(b"")
        process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        rig.recv()
        time.sleep(0.5)
        try:
            yield rig, sub, process
        finally:
            process.terminate()
            process.wait()


def decoding(train: sd.Recording, folder: Path, *flags: str) -> list[str]:
    sd.Decoder(WIDTH, progress=False).fit(train).save(folder / "decoder.npz")
    outputs = ["--publish", str(CONTROLLER), "--out", str(folder / "live.csv")]
    return [*LIVE, str(folder / "decoder.npz"), "--adapt", "--wait", "0", *outputs, *flags]


def round_trips(command: list[str], test: sd.Recording) -> tuple[float, ...]:
    """Milliseconds from sending a block's data, just after its spikes, to having the estimate."""
    messages, times = [list(map(frames_of, block)) for block in blocks(test)], []
    with running(command) as (rig, sub, process):
        start = time.perf_counter()
        for number, (*spikes, data) in enumerate(messages):
            time.sleep(max(start + WIDTH * number - time.perf_counter(), 0))
            for frames in spikes:
                rig.send_multipart(frames)
            rig.send_multipart(data[:-1], zmq.SNDMORE)
            sent = time.perf_counter()
            rig.send(data[-1])
            if sub.poll(1000 if times else 5):
                times.append(time.perf_counter() - sent)
            while number < 100 and sub.poll(5):  # until it has chosen its stream, they come late
                sub.recv()
            if number >= 100:
                sub.recv()
    own = re.findall(r"latency ([\d.]+) ms \(99.9%: ([\d.]+)", process.communicate()[1])
    median, rare = 1000 * np.quantile(times[100:], [0.5, 0.999])
    return *map(float, own[-1] if own else ("nan", "nan")), median, rare


def latency(args: argparse.Namespace, folder: Path) -> None:
    cases = {
        "100 units": simulated(args.seconds, 100),
        "32 tetrodes, unsorted": simulated(args.seconds, 160, 32),
        "1000 units": simulated(args.seconds, 1000),
    }
    if args.folder:
        real = sd.load_recording(args.folder / "reward_track.npz")
        start = np.ceil(real.start + 600)
        cases["reward_track"] = (
            real.between(real.start, start),
            real.between(start, start + args.seconds),
        )
    rows = [
        ("sockets alone", "", *round_trips([sys.executable, "-c", RELAY], cases["100 units"][1]))
    ]
    for name, (train, test) in cases.items():
        rate = len(test.spike_times) / args.seconds
        rows.append((name, rate, *round_trips(decoding(train, folder), test)))
    train, test = cases["100 units"]
    rows.append(("100 units, --sleep", "", *round_trips(decoding(train, folder, "--sleep"), test)))
    headings = "inside: median", "99.9%", "round trip: median", "99.9%"
    print(format_table(("ms", "spikes/s", *headings), rows))


def flood(command: list[str], test: sd.Recording) -> tuple[float, list[int], list[int]]:
    """The seconds that it takes; each published bin's number; and its MB, now and then."""
    numbers, sizes, last = [], [], round(test.end / WIDTH)
    messages = (list(map(frames_of, block)) for block in blocks(test))
    prepared = list(messages) if test.end < 100 else messages
    with running(command) as (rig, sub, process):
        start = time.perf_counter()
        for number, block in enumerate(prepared):
            for frames in block:
                rig.send_multipart(frames)
            if number % (last // 10) == 0:
                status = Path(f"/proc/{process.pid}/status").read_text()
                sizes.append(int(status.split("VmRSS:")[1].split()[0]) // 1024)
        while len(numbers) < last and sub.poll(5000):
            numbers.append(json.loads(sub.recv())["number"])
        return time.perf_counter() - start, numbers, sizes


def rate(_: argparse.Namespace, folder: Path) -> None:
    rows = []
    for name, tetrodes in ("1000 units", None), ("32 tetrodes, unsorted", 32):
        train, test = simulated(60, 1000, tetrodes)
        rows.append((name, len(test.spike_times) / flood(decoding(train, folder), test)[0]))
    print(format_table(("", "most spikes/s"), rows))


def soak(_: argparse.Namespace, folder: Path) -> None:
    train, test = simulated(3600, 100)
    command = decoding(train, folder, "--record", str(folder / "heard"))
    seconds, numbers, sizes = flood(command, test)
    rows = np.loadtxt(folder / "live.csv", delimiter=",", skiprows=1)
    saved = len(sd.load_recording(folder / "heard").spike_times)
    decoder = sd.Decoder.load(folder / "decoder.npz").set_params(progress=False)
    expected = decoder.predict(test, adapt=True).filtered_means
    print(
        f"An hour in {seconds:.0f} s: {len(rows):,} rows and {len(numbers):,} messages of "
        f"{len(expected):,}; {saved:,} spikes saved of {len(test.spike_times):,}; at most "
        f"{np.abs(rows[:, 1] - expected[:, 0]).max():.2g} cm from predict; MB {sizes}"
    )


def main() -> None:
    parts = {part.__name__: part for part in (latency, rate, soak)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seconds", type=int, default=50, help="of each latency run")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sd.exceptions.SnpfWarning)
    for name in args.parts:
        with TemporaryDirectory() as folder:
            parts[name](args, Path(folder))


if __name__ == "__main__":
    main()
