"""How a component declares its parameters, and how they become dynamax params and props."""

from collections import namedtuple
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from snpf_dynamax._module import Module, is_concrete
from snpf_dynamax._tfp import tfb
from snpf_dynamax._types import Params

# isort: split
from dynamax.parameters import ParameterProperties

_POSITIVE = tfb.Exp()  # not softplus: a step in the logarithm means the same in any unit
_POSITIVE_DEFINITE = tfb.Chain(
    [tfb.CholeskyOuterProduct(), tfb.FillScaleTriL(tfb.Exp(), diag_shift=None)]
)


class Parameter(NamedTuple):
    """A parameter's starting value and how it may be learned.

    Args:
        value: A number or an array.
        positive: Keep it positive while learning. It starts frozen if any entry is zero.
        trainable: Whether ``props`` starts with it trainable.
        constrainer: A TFP bijector from the real numbers, for any other constraint.
    """

    value: Any
    positive: bool = False
    trainable: bool = True
    constrainer: Any = None


@cache
def _record_type(fields: tuple[str, ...]) -> Any:
    # One type for each set of fields, so that equal models have equal pytree structures.
    record = namedtuple("ComponentParams", fields)  # type: ignore[misc]
    record.__reduce__ = lambda self: (record_of, (self._asdict(),))  # type: ignore
    return record


def record_of(values: dict[str, Any]) -> Params:
    """A NamedTuple with these fields and values."""
    return _record_type(tuple(values))(**values)


def as_floats(name: str, value: Any) -> Any:
    """``value`` as an array of finite floats, or an error that names it."""
    if not is_concrete(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, but got {value!r}") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity; give finite values")
    return array


def check_positive(name: str, value: Any) -> None:
    """Refuse zero and negative entries."""
    if is_concrete(value) and np.any(as_floats(name, value) <= 0):
        raise ValueError(f"{name} must be positive, but got {np.min(value):g}")


def check_shape(name: str, value: Any, *allowed: tuple[int, ...]) -> None:
    """Refuse any shape but the allowed ones."""
    if value is not None and np.shape(value) not in allowed:
        options = " or ".join(str(shape) for shape in dict.fromkeys(allowed))
        raise ValueError(f"{name} has shape {np.shape(value)}; give it shape {options}")


def covariance_parameter(name: str, matrices: Any) -> Parameter:
    """A parameter that is positive definite, and stays so while it is learned."""
    if matrices is not None and is_concrete(matrices):
        values = as_floats(name, matrices)
        if not np.allclose(values, values.mT) or (np.linalg.eigvalsh(values) <= 0).any():
            raise ValueError(f"{name} must be symmetric and positive definite")
    return Parameter(matrices, constrainer=_POSITIVE_DEFINITE)


class Component(Module):
    """A part of a model. Each keyword argument, unless ``None``, becomes a leaf of its params."""

    input_dim: int | None = None

    @classmethod
    def _drop_shortcuts(cls, base: type, equations: set[str], shortcuts: set[str]) -> None:
        """A subclass that rewrites a built-in equation must not inherit its closed forms."""
        if not equations & vars(cls).keys():
            return
        for name in shortcuts - vars(cls).keys():
            owner = next(parent for parent in cls.__mro__ if name in vars(parent))
            if owner.__module__.startswith("snpf_dynamax.") and equations & vars(owner).keys():
                setattr(cls, name, getattr(base, name))

    def __init__(self, **parameters: Any) -> None:
        self._values: dict[str, Any] = {}
        rules = []
        for name, given in parameters.items():
            parameter = given if isinstance(given, Parameter) else Parameter(given)
            if parameter.value is None:
                continue
            value = self._values[name] = as_floats(name, parameter.value)
            trainable, constrainer = parameter.trainable, parameter.constrainer
            if parameter.positive:
                constrainer = _POSITIVE
                if is_concrete(value):
                    if (value < 0).any():
                        raise ValueError(f"{name} must not be negative, but got {value.min():g}")
                    trainable = trainable and bool((value > 0).all())
            rules.append((name, trainable, constrainer))
        self._rules = tuple(rules)

    def initialize(self) -> tuple[Params, Params]:
        """The component's values as ``(params, props)``."""
        params = {name: jnp.asarray(self._values[name]) for name, _, _ in self._rules}
        props = {name: ParameterProperties(*rule) for name, *rule in self._rules}
        return record_of(params), record_of(props)

    def without_values(self) -> Any:
        """A copy for compiled code, which reads the values from params alone."""
        parts = {
            name: part.without_values()
            for name, part in vars(self).items()
            if isinstance(part, Component)
        }
        return self.replace(_values={}, _rules=(), **parts)
