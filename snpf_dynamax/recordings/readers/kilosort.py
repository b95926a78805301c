"""Kilosort and Phy folders."""

import ast
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import existing_file
from snpf_dynamax.recordings.readers.text_tables import TextTable

_LABEL_FILES = ("cluster_group.tsv", "cluster_groups.csv", "cluster_KSLabel.tsv")
_MAX_SETTINGS_BYTES = 2**24


def _array(path: Path) -> NDArray:
    try:
        # Mapping checks the stated shape against the file's size before anything is allocated.
        return np.array(np.load(existing_file(path), mmap_mode="r", allow_pickle=False)).ravel()
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is cut off, or holds pickled objects; export it again") from error


def _settings_text(path: Path) -> str:
    return existing_file(path, _MAX_SETTINGS_BYTES).read_text("utf-8-sig", "replace")


def _rate_in_params(path: Path) -> float | None:
    """``sample_rate``, from a file that is parsed and never run."""
    settings = {}
    try:
        # Backslashes in Windows paths would be read as escapes.
        for statement in ast.parse(_settings_text(path).replace("\\", "/")).body:
            match statement:
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    settings[name] = ast.literal_eval(value)
                case _:
                    raise ValueError
        return float(settings["sample_rate"]) if "sample_rate" in settings else None
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"{path} holds code, which is never run; keep only lines such as sample_rate = 30000.0"
        ) from error


def _sampling_rate(folder: Path, given: float | None) -> float:
    rate = _rate_in_params(folder / "params.py") if (folder / "params.py").exists() else None
    rate = rate if given is None else given
    for meta in sorted(folder.glob("*.meta")) if rate is None else []:
        found = re.search(r"^(?:im|ni)SampRate=([\d.]+)", _settings_text(meta), re.MULTILINE)
        if found and not meta.name.endswith(".lf.meta"):
            return float(found[1])
    if rate is None or not 0 < rate < np.inf:
        raise ValueError(
            f"{folder} gives no positive sampling rate in params.py or a .meta file; "
            "pass sampling_rate (--sampling-rate)"
        )
    return rate


def _labels(folder: Path) -> dict[int, str]:
    """Each cluster's label. Manual curation overrides Kilosort's."""
    labels: dict[int, str] = {}
    for path in (folder / name for name in reversed(_LABEL_FILES)):
        if path.exists() and len(path.read_bytes().strip().splitlines()) > 1:
            table = TextTable(path, ["cluster_id"])
            words = table.columns[table.find(["group", "kslabel"])].str.lower()
            pairs = zip(table.numbers("cluster_id"), words, strict=True)
            labels |= {int(cluster): word for cluster, word in pairs if word}
    return labels


def read_spikes(
    folder: Path, sampling_rate: float | None, labels: Sequence[str] | None
) -> tuple[NDArray, NDArray]:
    """Times and clusters: those with one of ``labels`` or, by default, all but noise."""
    samples, curated = _array(folder / "spike_times.npy"), folder / "spike_clusters.npy"
    templates = folder / "spike_templates.npy"
    clusters = _array(templates if templates.exists() and not curated.exists() else curated)
    if len(samples) != len(clusters):
        raise ValueError(
            f"{folder} has {len(samples)} spike times and {len(clusters)} clusters; export it again"
        )
    label_of = _labels(folder)
    if labels is None:
        kept = ~np.isin(clusters, [c for c, word in label_of.items() if word == "noise"])
    else:
        wanted = {word.lower() for word in labels}
        kept = np.isin(clusters, [c for c, word in label_of.items() if word in wanted])
    if not kept.any():
        raise ValueError(
            f"{folder} has no spike with a wanted label; "
            f"its labels are {sorted(set(label_of.values()))}"
        )
    return samples[kept] / _sampling_rate(folder, sampling_rate), clusters[kept]
