"""Online learning in a stream."""

from collections.abc import Callable
from functools import partial
from typing import Self

import jax

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.files import PathLike
from snpf_dynamax.core.types import Key, Params
from snpf_dynamax.inference.driver import Carry
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.packing import Packed
from snpf_dynamax.inference.stream import Stream
from snpf_dynamax.inference.trials import Window
from snpf_dynamax.learning.online.learner import (
    Learner,
    Model,
    Rule,
    Truncation,
    advance,
    start_learner,
)
from snpf_dynamax.learning.space import check_learned
from snpf_dynamax.models.bound import BoundModel

_EARLIER_TRUNCATION = 256  # what "auto" took up to 0.2.0
_pack = jax.jit(Packed.from_outputs)


class LearningStream(Stream):
    """A ``Stream`` that learns as it decodes. Make one with ``model.learning_stream``.

    Example:
        A neuron that keeps firing is learned to fire faster.

        >>> import numpy as np, snpf_dynamax as sd
        >>> model = sd.scenarios.independent_wells(1)
        >>> params, props = model.initialize()
        >>> stream = model.learning_stream(params, props, backend=sd.BPF(8))
        >>> _ = stream.update(np.ones((32, 1)))
        >>> bool(stream.params.emissions.biases[0] > params.emissions.biases[0])
        True
    """

    def __init__(
        self,
        make_rule: Callable[[Truncation], Rule],
        truncation: Truncation,
        model: Model,
        key: Key,
    ) -> None:
        self._rule, self._model = make_rule(truncation), model
        self._as_before: Callable[[], LearningStream] | None = None
        if truncation == "auto" and self._rule.truncation is not None:
            self._as_before = partial(type(self), make_rule, _EARLIER_TRUNCATION, model, key)
        super().__init__(model.system, model.backend, Keep.posterior(), key)
        self._owner = self._owner._replace(learned=self._rule.space.names)

    def load(self, path: PathLike) -> Self:
        """Resume from a state that a learning stream of the same model and settings saved.

        Args:
            path: The file that ``save`` wrote, in this release or an earlier one.

        Returns:
            This stream. It goes on with the ``truncation`` that ``"auto"`` meant in that release.

        Example:
            >>> import tempfile, numpy as np, snpf_dynamax as sd
            >>> model = sd.scenarios.independent_wells(1)
            >>> start = model.initialize()
            >>> old, new = (model.learning_stream(*start, backend=sd.BPF(8)) for _ in "ab")
            >>> _ = old.update(np.ones((32, 1)))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     old.save(f"{folder}/state.npz")
            ...     new.load(f"{folder}/state.npz").num_bins
            32
        """
        try:
            return super().load(path)
        except ValueError:
            if self._as_before is None:
                raise
        vars(self).update(vars(self._as_before().load(path)))
        return self

    def _begin(
        self, system: BoundModel, backend: Backend, key: Key
    ) -> tuple[BoundModel, Backend, Learner]:
        return system, backend, start_learner(self._rule, self._model, key)

    def _advance(self, carry: Learner, window: Window, count: int) -> tuple[Learner, Packed]:
        learner, outputs = advance(self._rule, self._model, self._keep, carry, window, count)
        check_learned(learner.values, f"after bin {self.num_bins}")
        return learner, _pack(outputs)

    def _now(self) -> tuple[BoundModel, Backend, Carry]:
        system, backend = self._rule.model_at(self._model, self._carry.values)
        return system, backend, self._carry.filter

    @property
    def params(self) -> Params:
        """The params as learned so far."""
        return self._rule.space.params(self._carry.values, self._system.params)

    @property
    def backend(self) -> Backend:
        """The backend, with its gain as learned so far."""
        return self._rule.space.backend(self._carry.values, self._backend)
