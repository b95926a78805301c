"""Spikes and observed time, summed by state or by window, without dense counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from snpf_dynamax.decoder.binned import Binned

Table = Float[np.ndarray, "units nodes"]
Windowed = Float[np.ndarray, "windows units"]
Groups = Int[np.ndarray, " bins"]


@dataclass(frozen=True)
class Tallies:
    """Sums over the ``used`` bins."""

    binned: Binned
    used: Bool[np.ndarray, " bins"]

    @cached_property
    def _schedules(self) -> list[tuple[Bool[np.ndarray, " units"], Float[np.ndarray, " bins"]]]:
        """Each set of units that were observed together, and their seconds in each bin."""
        exposure = self.binned.exposure
        return [
            (exposure.schedule_of == number, exposure.width * self.used * exposure.of_spans(own))
            for number, own in enumerate(exposure.schedules)
            if number in exposure.schedule_of
        ]

    def spikes(self, groups: Groups, count: int) -> Float[np.ndarray, "groups units"]:
        """The spikes in each group of bins."""
        entries = self._observed_spikes
        pairs = groups[entries.row], entries.col
        return sparse.coo_array((entries.data, pairs), (count, entries.shape[1])).toarray()

    @cached_property
    def _observed_spikes(self) -> sparse.coo_array:
        entries = self.binned.spikes.astype(np.float32).tocoo()
        schedule_of = np.argmax([units for units, _ in self._schedules], axis=0)
        is_observed = np.array([seconds > 0 for _, seconds in self._schedules])
        kept = is_observed[schedule_of[entries.col], entries.row]
        pairs = entries.row[kept], entries.col[kept]
        return sparse.coo_array((entries.data[kept], pairs), entries.shape)

    def seconds(self, groups: Groups, count: int) -> Float[np.ndarray, "groups units"]:
        """How long each unit was observed in each group of bins."""
        totals = np.empty((count, self.binned.spikes.shape[1]), np.float32)
        for units, seconds in self._schedules:
            totals[:, units] = np.bincount(groups, seconds, count)[:, None]
        return totals

    def expected(self, groups: Groups, count: int, states: Groups, rates: Table) -> Windowed:
        """The spikes that ``rates`` lead one to expect in each group, given each bin's state."""
        totals = np.empty((count, len(rates)), np.float32)
        for units, seconds in self._schedules:
            time = sparse.csr_array(
                (seconds, (groups, states)), (count, rates.shape[1]), np.float32
            )
            totals[:, units] = time @ rates[units].T
        return totals

    def windows(self, seconds: float) -> tuple[Groups, int]:
        """The used bins in runs that last about so long."""
        bins = max(round(seconds / self.binned.exposure.width), 1)
        groups = np.maximum(np.cumsum(self.used) - 1, 0) // bins
        return groups, int(groups[-1]) + 1
