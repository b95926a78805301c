"""Choosing units by what a sorter or a curator called them."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from snpf_dynamax.recordings.notes import Notes, listed

# Where sorters and converters keep a unit's label, the curated ones first.
LABEL_NAMES = ("quality", "unit_quality", "cluster_quality", "label", "group", "kslabel")
_UNWANTED = ("noise", "artifact", "artefact", "bad")
_QUALITY_WORDS = {"good", "mua", "sua", "single", "multi", "unsorted", *_UNWANTED}


def as_words(labels: ArrayLike) -> np.ndarray:
    return np.char.lower(np.char.strip(np.asarray(labels).astype(str)))


def label_column(names: Iterable[str]) -> list[str]:
    """Those of ``names`` that may hold labels, the likeliest first."""
    by_lower_case = {name.lower(): name for name in names}
    return [by_lower_case[name] for name in LABEL_NAMES if name in by_lower_case]


def holds_labels(name: str, values: ArrayLike) -> bool:
    """``group`` and ``label`` also serve for shanks and names, so their words must tell."""
    if name.lower() not in ("group", "label"):
        return True
    return bool(_QUALITY_WORDS & set(as_words(values).tolist()))


def choose_units(
    labels: ArrayLike | None, wanted: Sequence[str] | None, source: object, notes: Notes
) -> Bool[np.ndarray, " units"] | None:
    """Which units have a ``wanted`` label or, by default, are not noise. ``None`` is all."""
    if labels is None:
        if wanted is not None:
            raise ValueError(f"{source} gives its units no labels; leave labels (--labels) out")
        return None
    words = as_words(labels)
    kept = ~np.isin(words, _UNWANTED) if wanted is None else np.isin(words, as_words(wanted))
    if not kept.any():
        raise ValueError(
            f"{source} has no unit with a wanted label; its labels are {listed(np.unique(words))}"
        )
    kinds, counts = np.unique(words[~kept], return_counts=True)
    if len(kinds):
        tally = (f"{n} {kind or 'unlabelled'}" for kind, n in zip(kinds, counts, strict=True))
        notes.add(f"units left out by their labels: {listed(tally)}")
    return kept
