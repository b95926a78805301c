"""Kilosort and Phy folders."""

import ast
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import existing_file, read_npy
from snpf_dynamax.recordings.notes import ChoiceError, listed
from snpf_dynamax.recordings.readers.labels import UnitTable, as_words
from snpf_dynamax.recordings.readers.request import Request
from snpf_dynamax.recordings.readers.text_tables import TextTable
from snpf_dynamax.recordings.spikes import Spikes

# Later files override earlier ones. Phy rewrites cluster_group.tsv at every save.
_LABEL_FILES = (
    "cluster_KSLabel.tsv",
    "cluster_info.tsv",
    "cluster_groups.csv",
    "cluster_group.tsv",
)
_MARK_FILES = ("amplitudes.npy", "spike_positions.npy")
_PATCH = (125, 100)  # micrometres across and along: one shank, and about a tetrode's neurons
_MAX_SETTINGS_BYTES = 2**24  # thousands of times a real one


def read_spikes(folder: Path, request: Request) -> Spikes:
    """The clusters that have a wanted label or, by default, all but noise."""
    samples = read_npy(folder / "spike_times.npy")
    merged, templates = folder / "spike_clusters.npy", folder / "spike_templates.npy"
    clusters = read_npy(templates if templates.exists() and not merged.exists() else merged)
    if len(samples) != len(clusters):
        raise ValueError(
            f"{folder} has {len(samples)} spike times and {len(clusters)} clusters; export it again"
        )
    if samples.dtype.kind == "f" and (samples % 1 != 0).any() and request.sampling_rate is None:
        raise ChoiceError(
            f"{folder / 'spike_times.npy'} holds fractions, where Kilosort writes sample numbers; "
            "pass sampling_rate (--sampling-rate), which is 1 if they are seconds"
        )
    chosen, table = _chosen_clusters(folder, np.unique(clusters), request)
    kept = np.isin(clusters, chosen)
    times = samples[kept] / _sampling_rate(folder, request)
    request.honour("marks")
    if not request.marks:
        if all((folder / name).exists() for name in _MARK_FILES):
            request.notes.add("amplitudes and spike positions are left out; see marks (--marks)")
        return table.describe(Spikes.labelled(times, clusters[kept]))
    marks = _marks(folder, len(samples))[kept]
    names, patch_of = _patches(marks[:, 1:])
    return replace(Spikes.labelled(times, patch_of), names=names).with_marks(marks)


def _marks(folder: Path, count: int) -> NDArray:
    """Each spike's amplitude, and its place across and along the probe."""
    if missing := [name for name in _MARK_FILES if not (folder / name).exists()]:
        raise ValueError(
            f"{folder} lacks {listed(missing)}, which Kilosort 4 writes; leave marks (--marks) out"
        )
    amplitudes, positions = (read_npy(folder / name) for name in _MARK_FILES)
    if amplitudes.size != count or positions.size != 2 * count:
        raise ValueError(
            f"{listed(_MARK_FILES)} in {folder} do not match its spikes; export it again"
        )
    return np.column_stack([amplitudes, positions.reshape(count, 2)])


def _patches(positions: NDArray) -> tuple[NDArray, NDArray]:
    """Pieces of the probe, named by their corners in micrometres, and the one of each spike.

    A probe has no tetrodes. Cutting a neuron in two does no harm, as each half keeps its marks.
    """
    tiles = np.floor(np.nan_to_num(positions, posinf=0, neginf=0) / _PATCH + [0.25, 0])
    corners, tile_of = np.unique(tiles @ [1, 1j], return_inverse=True)
    names = [f"x{_PATCH[0] * z.real + 0:.0f}y{_PATCH[1] * z.imag + 0:.0f}" for z in corners]
    return np.array(names), tile_of


def _settings_text(path: Path) -> str:
    return existing_file(path, _MAX_SETTINGS_BYTES).read_text("utf-8-sig", "replace")


def _rate_in_params(path: Path) -> float | None:
    """``sample_rate``. The file is never run, and its other lines need not even be Python."""
    lines = re.findall(r"^\s*sample_rate\b(.*)", _settings_text(path), re.MULTILINE)
    if not lines:
        return None
    try:
        return [float(ast.literal_eval(line.strip().removeprefix("=").strip())) for line in lines][
            -1
        ]
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"{path} holds code, which is never run; write a line such as sample_rate = 30000.0, "
            "or pass sampling_rate (--sampling-rate)"
        ) from error


def _rates_in_metas(folder: Path) -> dict[str, float]:
    """The rate of each spike band. SpikeGLX's other streams have their own clocks."""
    # Sorters write into a folder below the recording's: Kilosort 4 one level, spikeinterface two.
    above = folder.resolve().parents[:2]
    listings = [folder.glob("*.meta"), *(parent.glob("*.ap.meta") for parent in above)]
    metas = next(filter(None, map(sorted, listings)), [])
    spike_bands = [meta for meta in metas if meta.name.endswith(".ap.meta")]
    others = [meta for meta in metas if not meta.name.endswith((".lf.meta", ".obx.meta"))]
    rates = {}
    for meta in spike_bands or others:
        text = _settings_text(meta)
        match = re.search(r"^(im|ni)SampRate=([\d.]+)", text, re.MULTILINE)
        # The auxiliary card can record spikes, but only on its neural (MN) channels.
        is_auxiliary = match and match[1] == "ni" and re.search(r"^snsMnMaXaDw=0,", text, re.M)
        if match and not is_auxiliary:
            rates[meta.name] = float(match[2])
    return rates


def _sampling_rate(folder: Path, request: Request) -> float:
    request.honour("sampling_rate")
    if request.sampling_rate is not None:
        return request.sampling_rate
    rate = _rate_in_params(folder / "params.py") if (folder / "params.py").exists() else None
    rates = _rates_in_metas(folder)
    stated = listed(f"{value:.10g} in {name}" for name, value in rates.items())
    if rate is None and len(set(rates.values())) > 1:
        raise ChoiceError(
            f"{folder} gives sampling rates that differ ({stated}); "
            "pass the right one as sampling_rate (--sampling-rate)"
        )
    if rate is None:
        rate = next(iter(rates.values()), 0.0)
    elif rates and rate not in rates.values():
        request.notes.warn(f"params.py's sampling rate, {rate:.10g}, is used, and not {stated}")
    if not 0 < rate < np.inf:
        raise ChoiceError(
            f"{folder} gives no positive sampling rate in params.py or an .ap.meta file; "
            "pass sampling_rate (--sampling-rate)"
        )
    return rate


@dataclass
class _Labels:
    """By cluster number."""

    automatic: dict[int, str] = field(default_factory=dict)
    curated: dict[int, str] = field(default_factory=dict)


def _read_labels(folder: Path) -> _Labels:
    labels = _Labels()
    for path in (folder / name for name in _LABEL_FILES):
        if not path.exists() or len(path.read_bytes().strip().splitlines()) < 2:
            continue
        table = TextTable(path, ["cluster_id", "id"], may_end_short=True)
        clusters = table.numbers(table.find(["cluster_id", "id"])).astype(int).tolist()
        # Kilosort also copies its own labels into cluster_group.tsv, under its own heading.
        for heading, by_cluster in (("kslabel", labels.automatic), ("group", labels.curated)):
            if heading in table.columns:
                words = as_words(table.columns[heading].to_numpy(object)).tolist()
                pairs = zip(clusters, words, strict=True)
                by_cluster |= {
                    cluster: x for cluster, x in pairs if x not in ("", "nan", "unsorted")
                }
    return labels


def _chosen_clusters(
    folder: Path, clusters: NDArray, request: Request
) -> tuple[NDArray, UnitTable]:
    request.honour("labels", "curated")
    labels = _read_labels(folder)
    is_curated = np.isin(clusters, list(labels.curated))
    if request.curated:
        if not is_curated.any():
            raise ValueError(f"no cluster of {folder} was curated; leave curated (--curated) out")
        request.notes.add(f"{(~is_curated).sum()} clusters that were never curated are left out")
        clusters, is_curated = clusters[is_curated], is_curated[is_curated]
    label_of = labels.automatic | labels.curated
    words = [label_of.get(cluster, "unsorted") for cluster in clusters.tolist()]
    table = UnitTable.from_columns(clusters, {"quality": words}, request.notes)
    kept = table.chosen(request.labels, folder, request.notes)
    uncurated = int((kept & ~is_curated).sum())
    if uncurated and label_of:
        text = f"{uncurated} of the {kept.sum()} clusters kept were never curated"
        if request.labels is not None and labels.curated:
            request.notes.warn(
                f"{text}, and have Kilosort's label; for curated ones alone, pass curated=True "
                "(--curated)"
            )
        else:
            request.notes.add(text)
    return clusters[kept], table
