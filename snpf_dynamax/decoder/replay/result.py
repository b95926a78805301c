"""A table of replay events."""

import csv
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from snpf_dynamax.core.files import PathLike, atomic_path
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.printing import describe
from snpf_dynamax.decoder.replay.event_decoder import EventDecoder, ReplayEvent
from snpf_dynamax.decoder.replay.modes import MODES

if TYPE_CHECKING:
    import pandas

KINDS = (*MODES, "unclear")
_LEVEL = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class Replay:
    """What ``Decoder.replay`` found: an entry for each event, in the behaviour's units.

    An event with no spike is unclear, with a ``p_value`` of 1 and NaN for its path.

    Attributes:
        start, end: Seconds.
        kind: ``"stationary"``, ``"continuous"``, ``"fragmented"`` or ``"unclear"``.
        p_value: How often the same spikes, in shuffled order, fit a moving place as well.
        q_value: The same, corrected for the number of events by Benjamini and Hochberg's rule.
            Of the events under 0.05, about 5% are expected to be false.
        num_spikes, num_units: Of the decoder's units.
        mode_shares: ``(events, 3)``: each of the first three kinds' mean probability at the spikes,
            which count by how much they say of the place.
        origin, destination: ``(events, columns)``: the path at the first and the last spike of
            the likeliest mode.
        speed: Along the path, for each second. It means little unless the event is continuous.
        distance: The path's mean distance from the animal, along the ground; NaN if untracked.

    Example:
        >>> import snpf_dynamax as sd
        >>> decoder = sd.Decoder(progress=False).fit(sd.scenarios.track_recording())
        >>> replay = decoder.replay(sd.scenarios.track_rest())
        >>> len(replay), str(replay.kind[0])
        (12, 'continuous')
        >>> list(replay.to_pandas().columns[:7])
        ['start', 'end', 'kind', 'p_value', 'q_value', 'from_0', 'to_0']
    """

    start: NDArray
    end: NDArray
    kind: NDArray
    p_value: NDArray
    q_value: NDArray
    num_spikes: NDArray
    num_units: NDArray
    mode_shares: NDArray
    origin: NDArray
    destination: NDArray
    speed: NDArray
    distance: NDArray
    _decoder: EventDecoder

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        tally = {kind: int(np.sum(self.kind == kind)) for kind in KINDS}
        return describe("Replay", {"events": len(self), **tally})

    def event(self, index: int) -> ReplayEvent:
        """Decode one event in full.

        Args:
            index: Its row.

        Returns:
            Its spikes, posterior, modes and path.
        """
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no event {index}; this replay has {len(self)}")
        start, end = self.start[index], self.end[index]
        return self._decoder.decode(start, end, self._decoder.spikes_in(start, end))

    def _tally(self) -> list[str]:
        kinds = ", ".join(f"{np.sum(self.kind == kind)} {kind}" for kind in KINDS)
        return [
            f"{len(self)} events: {kinds}.",
            f"{np.sum(self.p_value <= _LEVEL)} are in order at p <= {_LEVEL}, where chance gives "
            f"{_LEVEL * len(self):.1f}; {np.sum(self.q_value <= _LEVEL)} at a false discovery rate "
            f"of {_LEVEL}.",
        ]

    def _clearest_first(self) -> NDArray:
        return np.lexsort((-self.num_units, self.p_value, self.kind != "continuous"))

    def _columns(self) -> dict[str, NDArray]:
        columns = {
            name: getattr(self, name) for name in ("start", "end", "kind", "p_value", "q_value")
        }
        for name, ends in (("from", self.origin), ("to", self.destination)):
            columns |= {f"{name}_{axis}": values for axis, values in enumerate(ends.T)}
        columns |= {
            name: getattr(self, name) for name in ("speed", "distance", "num_spikes", "num_units")
        }
        return columns | dict(zip(MODES, self.mode_shares.T, strict=True))

    def to_pandas(self) -> "pandas.DataFrame":
        """Convert to a data frame, with a row for each event.

        Returns:
            The attributes as columns. ``origin`` and ``destination`` become ``from_0``, ``to_0``
            and so on, and each of the ``mode_shares`` has its mode's name.
        """
        return require("pandas").DataFrame(self._columns())

    def to_csv(self, path: PathLike) -> None:
        """Write the table of ``to_pandas``, atomically.

        Args:
            path: The file to write.
        """
        columns = self._columns()
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        with atomic_path(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows([value if value == value else "" for value in row] for row in rows)
