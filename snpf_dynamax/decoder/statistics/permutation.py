"""A chance level, from spikes that are shifted in time against the behaviour."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.decoder.decoder import Decoder
from snpf_dynamax.decoder.statistics.shifts import ShiftDecoder
from snpf_dynamax.recordings.recording import Recording

MAX_SHUFFLES = 100_000


@dataclass(frozen=True)
class PermutationTest:
    """How well a variable decodes, beside how well it does by chance.

    Attributes:
        name: Of its columns.
        measure: What the errors are: an RMSE in the behaviour's units, or the share of wrong bins.
        error: Cross-validated, with the spikes as they were.
        null_errors: The same for each shift.
        others: The tests of the behaviour's other variables.

    Example:
        >>> import numpy as np, snpf_dynamax as sd
        >>> sd.PermutationTest("x", "RMSE (cm)", 5.0, np.array([40.0, 50.0, 60.0]))
        PermutationTest(name='x', p_value=0.25, error=5, chance=50)
    """

    name: str
    measure: str
    error: float
    null_errors: NDArray
    others: tuple[PermutationTest, ...] = ()

    @property
    def p_value(self) -> float:
        """The share of all pairings, the true one included, that decode at least as well."""
        return float(1 + np.sum(self.null_errors <= self.error)) / (1 + len(self.null_errors))

    @property
    def chance(self) -> float:
        """The median of ``null_errors``."""
        return float(np.median(self.null_errors))

    def __repr__(self) -> str:
        shown = {"name": self.name, "p_value": self.p_value, "error": self.error}
        others = {"others": list(self.others) or None}
        return describe("PermutationTest", shown | {"chance": self.chance} | others)


def check_shuffles(count: int) -> None:
    if not (isinstance(count, Integral) and 1 <= count <= MAX_SHUFFLES):
        raise ValueError(f"num_shuffles (--shuffles) is {count}; give 1 to {MAX_SHUFFLES:,}")


def permutation_test(
    decoder: Decoder, recording: Recording, num_shuffles: int = 99
) -> PermutationTest:
    """Test whether the spikes code the behaviour, against circular shifts of all units together.

    A shift keeps the behaviour's slowness, the rates' drift and the units' correlations. The true
    pairing and every shift get the same quick, untuned decoder, so ``error`` is higher than that
    of ``cross_validate``.

    Args:
        decoder: It gives the variables, the bins, ``min_speed`` and the seed, and is not changed.
        recording: Spikes and behaviour.
        num_shuffles: The least ``p_value`` is one over one more.

    Returns:
        The test of the variable that ``score`` takes, with those of the others.

    Example:
        >>> import snpf_dynamax as sd
        >>> sd.permutation_test(sd.Decoder(), sd.scenarios.track_recording(), 19).p_value
        0.05
    """
    check_shuffles(num_shuffles)
    training, tests = decoder._training, []
    with threadpool_limits(1, "blas"):
        data, whole, _ = training.data(recording, training.variables(recording))
        total = num_shuffles * len(whole.variables)
        with progress_bar(total, "Shifting", training.progress, "shift") as bar:
            for columns in whole.place_first:
                space = whole.of_columns(columns)
                quick = ShiftDecoder(data.of_columns(columns), space, training.seed)
                errors = []
                for error in quick.null_errors(num_shuffles):
                    errors.append(space.length_scale * error)
                    bar.update()
                measure = "RMSE" + (space.unit and f" ({space.unit})")
                measure = measure if space.categories is None else "share of wrong bins"
                name = ", ".join(label.split(" (")[0] for label in np.array(whole.labels)[columns])
                tests.append((name, measure, space.length_scale * quick.error(0), np.array(errors)))
    first, *others = tests
    return PermutationTest(*first, tuple(PermutationTest(*each) for each in others))
