"""The kinds of warning, so that each can be filtered by its class."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class SnpfWarning(UserWarning):
    """The base of every warning of this package."""


class InputWarning(SnpfWarning):
    """An argument or a file could be meant in another way than it was read."""


class RecordingWarning(InputWarning):
    """A recording looks wrong. The text is also among its ``notes``."""


class UnitMismatchWarning(SnpfWarning):
    """A recording's units or electrodes are not those that the decoder was fitted to."""


class LostUnitWarning(SnpfWarning):
    """Units, or the channels of an electrode, stopped working, and are taken as missing."""


class MisfitWarning(SnpfWarning):
    """The spikes do not fit the model, so its estimates are poor and its intervals wide."""


class TuningChangeWarning(MisfitWarning):
    """Some units no longer fire as they did in training."""


class FitWarning(SnpfWarning):
    """Fitting ended in a model that is poor, or that rests on too few data."""


class ApproximationWarning(SnpfWarning):
    """A filter's particles, grid or start cannot represent the posterior."""


def _show(warning: SnpfWarning) -> None:
    """It points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


_receiver: ContextVar[Callable[[SnpfWarning], None]] = ContextVar("receiver", default=_show)


def warn(message: str, category: type[SnpfWarning]) -> None:
    _receiver.get()(category(message))


@contextmanager
def warnings_kept(is_shown: bool = False) -> Iterator[list[SnpfWarning]]:
    """List this package's warnings. Unlike ``warnings.catch_warnings``, it is safe in threads."""
    kept, outer = [], _receiver.get()

    def keep(warning: SnpfWarning) -> None:
        kept.append(warning)
        if is_shown:
            outer(warning)

    token = _receiver.set(keep)
    try:
        yield kept
    finally:
        _receiver.reset(token)
