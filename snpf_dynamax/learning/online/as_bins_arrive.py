"""Online learning in a stream."""

import jax

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.types import Key, Params
from snpf_dynamax.inference.driver import Carry
from snpf_dynamax.inference.outputs import Keep
from snpf_dynamax.inference.packing import Packed
from snpf_dynamax.inference.stream import Stream
from snpf_dynamax.inference.trials import Window
from snpf_dynamax.learning.online.learner import Learner, Model, Rule, advance, start_learner
from snpf_dynamax.learning.space import check_learned
from snpf_dynamax.models.bound import BoundModel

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

    def __init__(self, rule: Rule, model: Model, key: Key) -> None:
        self._rule, self._model = rule, model
        super().__init__(model.system, model.backend, Keep.posterior(), key)
        self._owner = self._owner._replace(learned=rule.space.names)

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
