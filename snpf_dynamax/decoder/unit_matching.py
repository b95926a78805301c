"""Putting a recording's spikes in terms of the units that a decoder was fitted to."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from snpf_dynamax.core.warnings import UnitMismatchWarning, warn
from snpf_dynamax.decoder.unsorted.reader import MarkReader, Shared
from snpf_dynamax.recordings.notes import listed
from snpf_dynamax.recordings.observed import Observed
from snpf_dynamax.recordings.recording import Recording
from snpf_dynamax.recordings.spikes import Spikes


def in_fitted_units(
    names: NDArray, marks: MarkReader | None, spikes: Spikes, observed: Observed
) -> Shared:
    """Units are matched by name. One that the recording lacks was never observed."""
    if marks is not None:
        return marks.share(spikes, observed)
    if spikes.marks is not None and np.array_equal(spikes.names, names):
        warn("the decoder was fitted without marks, so they are ignored", UnitMismatchWarning)
    elif spikes.marks is not None:
        raise ValueError(
            "the decoder was fitted to sorted units, and these spikes have marks; load them "
            "with marks=False (--no-marks), or fit to unsorted ones"
        )
    column_of = {name: column for column, name in enumerate(spikes.names)}
    present = np.array([name in column_of for name in names])
    _check_some_known(names, spikes.names)
    is_extra = ~np.isin(spikes.names, names)
    if extra := len(np.unique(spikes.columns[is_extra[spikes.columns]])):
        warn(
            f"{extra} units were not in training, and are ignored unless it adapts",
            UnitMismatchWarning,
        )
    if not present.all():
        absent = listed(names[~present])
        warn(f"the recording lacks units {absent}, so they are missing", UnitMismatchWarning)
    columns = np.array([column_of.get(name, 0) for name in names])
    unit_of = np.full(len(column_of), -1, np.int32)
    unit_of[columns[present]] = np.flatnonzero(present)
    units = unit_of[spikes.columns]
    is_fitted = units >= 0
    rows = np.ones(is_fitted.sum(), np.int32), units[is_fitted], np.r_[0, is_fitted.cumsum()]
    schedules = (*observed.schedules, np.zeros((0, 2)))
    schedule_of = np.where(present, observed.schedule_of[columns], len(schedules) - 1)
    return Shared(
        sparse.csr_array(rows, (len(units), len(names))), Observed(schedules, schedule_of)
    )


def fired_units(fitted: NDArray, recording: Recording) -> NDArray:
    """The sorted units that a decoder could recruit. Some of the ``fitted`` ones must be there."""
    spikes = recording._own_spikes()
    if spikes.marks is not None:
        return fitted[:0]
    _check_some_known(fitted, spikes.names)
    return spikes.names[np.unique(spikes.columns)]


def _check_some_known(fitted: NDArray, given: NDArray) -> None:
    if not np.isin(fitted, given).any():
        raise ValueError(
            f"the recording has none of the decoder's units ({', '.join(fitted[:3])}, ...); "
            "give units the names that they had in training"
        )
