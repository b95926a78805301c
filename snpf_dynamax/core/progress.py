"""The progress bar of long work."""

from tqdm import tqdm

_QUIET_SECONDS = 2.0  # about when a person starts to wonder whether anything is happening


def progress_bar(total: int | None, description: str, enabled: bool, unit: str = "bin") -> tqdm:
    """A bar on standard error that appears only once the work has proved long."""
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        disable=not enabled,
        delay=_QUIET_SECONDS,
        mininterval=0.5,
        leave=False,
    )
