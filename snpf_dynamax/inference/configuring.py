"""Getting a model and a backend ready for each other."""

from collections.abc import Callable

import jax

from snpf_dynamax.core.backend import Backend
from snpf_dynamax.core.pytrees import cast_floats, is_concrete
from snpf_dynamax.models.bound import BoundModel


def configured(backend: Backend, system: BoundModel, known: Callable[[], BoundModel]) -> Backend:
    """``backend`` checked, sized and in the model's dtype.

    Sizes cannot depend on traced params, so they come from the model that ``known`` builds.
    """
    if not isinstance(backend, Backend):
        raise TypeError(f"backend is {backend!r}; give one such as CalibratedNPF(1000)")
    name = type(backend).__name__
    if system.mark_shape and not backend.takes_marks:
        raise ValueError(
            f"this {name} cannot use marks; use CalibratedNPF, EKSPF or BPF without localize, "
            "GridFilter or GraphFilter"
        )
    if system.num_modes and not backend.takes_modes:
        raise ValueError(
            f"this {name} cannot follow Switching dynamics; use CalibratedNPF(), BPF(), ADF() or "
            "GridFilter() or, if every mode is a GraphWalk, GraphFilter()"
        )
    if type(backend).configure is not Backend.configure:
        with jax.ensure_compile_time_eval():
            sized_for = system if is_concrete(system) else cast_floats(known(), system.dtype)
            backend = backend.configure(sized_for)
    return cast_floats(backend, system.dtype)
