"""How fast the state moved in sleep."""

from dataclasses import dataclass

from numpy.typing import NDArray

from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.records import KeyTable, same_keys


@dataclass(frozen=True, eq=False)
class SleepSpeed:
    """The random walk that ``Decoder.predict_sleep`` decoded with. Get it as ``result.sleep``.

    A walk's speed is the deviation of its change in 40 ms, along each axis and for each second.

    Attributes:
        speed: The one that was used, in the behaviour's units.
        speeds: Those that were tried.
        log_evidences: For each, the nats a second by which it explains the spikes better than a
            state that is drawn anew in every bin.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.SleepSpeed(2.0, [1.0, 2.0, 4.0], [0.8, 1.1, 0.9])
        SleepSpeed(speed=2, log_evidence=1.1)
    """

    speed: float
    speeds: NDArray
    log_evidences: NDArray

    def __repr__(self) -> str:
        shown = {"speed": self.speed, "log_evidence": max(self.log_evidences)}
        return describe("SleepSpeed", shown)


SLEEP_SPEED_KEYS = KeyTable(SleepSpeed, same_keys("speed speeds log_evidences"))
