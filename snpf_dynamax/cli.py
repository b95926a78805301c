"""The ``snpf`` command: a thin layer over the public interface."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import snpf_dynamax as sd
from snpf_dynamax._files import check_writable
from snpf_dynamax._tables import format_table
from snpf_dynamax.decoding.settings import BACKENDS
from snpf_dynamax.reproduction import EXPERIMENTS, reproduce

_PEERS = {"cuthbert": "CuthbertPF", "tfp": "TFPParticleFilter", "dynamax": "ConditionalMoments"}
_SCENARIOS = ("foraging_box", "place_cells_1d", "double_well_1d", "independent_wells")
_DEMO_BINS = 20_000


def _backend(name: str, particles: int) -> Any:
    from snpf_dynamax.decoding.blueprint import make_backend  # it imports JAX, and --help need not

    if name not in _PEERS:
        return make_backend(name, particles)
    peer = getattr(sd.peers, _PEERS[name])
    return peer() if name == "dynamax" else peer(particles)


def _simulate_and_compare(model: Any, bins: int, backends: dict, seed: int) -> tuple[Any, Any]:
    import jax.random as jr

    params, (data_key, filter_key) = model.initialize()[0], jr.split(jr.key(seed))
    states, counts = model.sample(params, data_key, bins)
    states = np.asarray(states)[:, : model.intensity.dim]
    comparison = sd.compare(model, params, states, counts, backends, key=filter_key)
    print(comparison)
    return states, comparison


def _demo(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    args.out.mkdir(parents=True, exist_ok=True)
    model = sd.scenarios.foraging_box()
    print(f"Decoding {_DEMO_BINS * model.dt:g} s of simulated foraging from 25 place cells")
    backends = {type(b).__name__: b for b in (sd.CalibratedNPF(), sd.EKSPF(), sd.BPF(), sd.ADF())}
    states, comparison = _simulate_and_compare(model, _DEMO_BINS, backends, seed=0)
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    panels = figure.subplot_mosaic([list(backends), ["path"] * len(backends)])
    for name, posterior in comparison.posteriors.items():
        panels[name].plot(*states.T, "k", lw=0.8)
        panels[name].plot(*np.asarray(posterior.filtered_means)[::20, :2].T, lw=0.7)
        panels[name].set(title=name, aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), xlabel="x")
    panels["CalibratedNPF"].set_ylabel("y")
    best, time = comparison.posteriors["CalibratedNPF"], model.dt * np.arange(_DEMO_BINS)
    sd.plotting.plot_path(
        time, best.filtered_means, best.filtered_covariances, states, ax=panels["path"]
    )
    panels["path"].set_ylabel("x, by CalibratedNPF")
    sd.plotting.save(figure, args.out / "demo.png")
    print(f"Wrote {args.out / 'demo.png'}")


def _compare(args: argparse.Namespace) -> None:
    _check_outputs([], [], args.plot)
    if not 1 <= args.bins <= 10**7:
        raise ValueError(f"--bins is {args.bins}; give 1 to 10,000,000")
    scenario = getattr(sd.scenarios, args.scenario)
    model = scenario(args.dim) if args.scenario == "independent_wells" else scenario()
    backends = {name: _backend(name, args.particles) for name in args.backends}
    _, comparison = _simulate_and_compare(model, args.bins, backends, args.seed)
    if args.plot:
        sd.plotting.save(sd.plotting.plot_comparison(comparison), args.plot)


def _check_outputs(
    inputs: list[Path | None], outputs: list[Path | None], plot: Path | None
) -> None:
    """Refuse a bad destination now, not after the work."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, [*outputs, plot]):
        if check_writable(path).resolve() in taken:
            raise ValueError(f"{path} is already an input or an output; choose another name")
        taken.add(path.resolve())
    if plot and plot.suffix.lower() not in ("", ".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"--plot is {plot}; give a name that ends in .png, .pdf, .svg or .jpg")


def _decode(args: argparse.Namespace) -> None:
    inputs = [args.recording, args.behaviour, args.decoder]
    _check_outputs(inputs, [args.out, args.save_decoder], args.plot)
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


def _reproduce(args: argparse.Namespace) -> None:
    for name in EXPERIMENTS if args.name == "all" else [args.name]:
        print("Wrote", *reproduce(name, args.out, args.quick))


def _setting(text: str) -> tuple[str, Any]:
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="snpf", description="Decode a hidden state from spikes.")
    parser.add_argument("--version", action="version", version=sd.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    demo = command("demo", _demo, "simulate foraging and decode it with each backend")
    demo.add_argument("--out", type=Path, default=Path("snpf-demo"), help="the picture's folder")
    _add_decode_arguments(command("decode", _decode, "fit on a recording's start, decode the rest"))
    add = command("compare", _compare, "compare backends on a simulated scenario").add_argument
    add("scenario", nargs="?", choices=_SCENARIOS, default=_SCENARIOS[0])
    add("--backends", nargs="+", choices=(*BACKENDS, *_PEERS), default=BACKENDS[:4])
    add("--particles", type=int, default=1000)
    add("--bins", type=int, default=10_000)
    add("--dim", type=int, default=10, help="the number of independent wells")
    add("--seed", type=int, default=0)
    add("--plot", type=Path, help="write a picture")
    add = command("reproduce", _reproduce, "redraw an experiment of the paper").add_argument
    add("name", choices=(*EXPERIMENTS, "all"))
    add("--quick", action="store_true", help="a short run, to check that it works")
    add("--out", type=Path, default=Path("snpf-figures"), help="the folder to write to")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(
                f"snpf: warning: {text}", file=sys.stderr
            )
            args.run(args)
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        print("snpf: error:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
