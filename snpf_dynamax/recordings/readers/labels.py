"""What a file says of its units: their labels, by which they are chosen, and their regions."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from snpf_dynamax.recordings.notes import Notes, listed
from snpf_dynamax.recordings.spikes import Spikes, name_units

# Where sorters, curation tools and converters keep a unit's label, the curated ones first.
_LABEL_NAMES = (
    *("curation_label", "curation_labels", "manual_label", "phy_label", "quality", "unit_quality"),
    *(
        "cluster_quality",
        "unit_labels",
        "label",
        "labels",
        "group",
        "bombcell_label",
        "bc_unittype",
    ),
    *("unitrefine_label", "decoder_label", "ibl_quality_score", "kslabel", "ks_label", "ks2_label"),
)
_REGION_NAMES = (
    *("region", "unit_regions", "brain_region", "brainregion", "brain_area", "area", "location"),
    *("structure", "structure_acronym", "ecephys_structure_acronym", "acronym"),
)
_MAY_BE_LABELS = re.compile(r"label|quality|curat|unit_?type|_qc$", re.IGNORECASE)
_UNWANTED = {"noise", "artifact", "artefact", "bad", "reject", "rejected"}
_WANTED = {"good", "accept", "accepted", "mua", "sua", "single", "multi", "unsorted"}
_BLANK = ("nan", "none", "unknown", "n/a", "<na>")


def as_words(labels: ArrayLike) -> np.ndarray:
    return np.char.lower(np.char.strip(np.asarray(labels).astype(str)))


def describes_units(column: str) -> bool:
    """Whether ``UnitTable`` reads a column of this name."""
    return column.lower() in (*_LABEL_NAMES, *_REGION_NAMES) or bool(_MAY_BE_LABELS.search(column))


def _words_of(cell: object) -> list[str]:
    """A cell may hold several labels. A number is written briefly, so that 1.0 is ``"1"``."""
    words = []
    for item in np.ravel(np.array(cell, object)).tolist():
        text = (item.decode("utf-8", "replace") if isinstance(item, bytes) else str(item)).strip()
        try:
            words.append(f"{float(text):.3g}" if len(text) > 3 or "." in text else text)
        except ValueError:
            words.append(text)
    return [word for word in words if word and word.lower() not in _BLANK]


def _holds_labels(column: str, cells: list[list[str]]) -> bool:
    """``group`` and ``label`` also serve for shanks and names, so their values must tell."""
    words = {word.lower() for cell in cells for word in cell}
    if column.lower() not in ("group", "label", "labels"):
        return bool(words)
    is_score = column.lower() != "group" and words <= {"0", "0.333", "0.667", "1"}
    return bool(words & (_WANTED | _UNWANTED) or (words and is_score))


@dataclass(frozen=True)
class UnitTable:
    """For each unit, in the file's order."""

    names: list[str]
    labels: list[list[str]] | None
    regions: list[str] | None
    used: list[str]
    """The columns that those came from."""

    @classmethod
    def from_columns(
        cls, names: ArrayLike, columns: Mapping[str, Iterable[object]], notes: Notes
    ) -> Self:
        """The first column of labels, and the first of regions. Other labels are named."""
        distinct, places = name_units(np.asarray(names))
        cells = {
            column: [_words_of(cell) for cell in values]
            for column, values in columns.items()
            if describes_units(column)
        }
        by_key = {column.lower(): column for column in cells}
        labelling = [by_key[key] for key in _LABEL_NAMES if key in by_key]
        used = [column for column in labelling if _holds_labels(column, cells[column])][:1]
        labels = [[word.lower() for word in cell] for cell in cells[used[0]]] if used else None
        others = [x for x in cells if x not in used and _MAY_BE_LABELS.search(x) and any(cells[x])]
        if others:
            notes.add(f"no unit is chosen by {listed(others)}, which may hold labels too")
        placing = [by_key[key] for key in _REGION_NAMES if any(cells.get(by_key.get(key, ""), []))]
        regions = [", ".join(dict.fromkeys(x)) for x in cells[placing[0]]] if placing else None
        return cls(distinct[places].tolist(), labels, regions, used + placing[:1])

    def chosen(
        self, wanted: Sequence[str] | None, source: object, notes: Notes
    ) -> Bool[np.ndarray, " units"]:
        """The units with a ``wanted`` label or, by default, all that are not noise."""
        if self.labels is None:
            if wanted is not None:
                raise ValueError(f"{source} gives its units no labels; leave labels (--labels) out")
            return np.ones(len(self.names), bool)
        if wanted is None:
            is_kept = np.array([_UNWANTED.isdisjoint(own) for own in self.labels])
        else:
            asked = {word.lower() for word in _words_of(list(wanted))}
            is_kept = np.array([not asked.isdisjoint(own) for own in self.labels])
        texts = np.array([",".join(own) for own in self.labels])
        if not is_kept.any():
            raise ValueError(
                f"{source} has no unit with a wanted label; its labels are "
                + listed(np.unique(texts))
            )
        if not is_kept.all():
            notes.add(f"units left out by their labels: {_tally(texts[~is_kept])}")
        is_strange = is_kept & [not _WANTED.issuperset(own) for own in self.labels]
        if wanted is None and is_strange.any():
            notes.add(
                "units with other labels are kept; see labels (--labels): "
                + _tally(texts[is_strange])
            )
        return is_kept

    def describe(self, spikes: Spikes) -> Spikes:
        """The spikes, with their units' labels and regions."""
        labels = dict(zip(self.names, map(",".join, self.labels or []), strict=False))
        regions = dict(zip(self.names, self.regions or [], strict=False))
        return replace(spikes, labels=labels, regions=regions)

    def curate(
        self, spikes: Spikes, wanted: Sequence[str] | None, source: object, notes: Notes
    ) -> Spikes:
        """Those of the chosen units, described."""
        is_kept = np.isin(spikes.names, np.array(self.names)[self.chosen(wanted, source, notes)])
        return self.describe(spikes if is_kept.all() else spikes.of_units(is_kept))


def _tally(labels: np.ndarray) -> str:
    kinds, counts = np.unique(labels, return_counts=True)
    return listed(f"{n} {kind or 'unlabelled'}" for kind, n in zip(kinds, counts, strict=True))
