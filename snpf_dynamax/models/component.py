"""How a component declares its parameters, and how they become dynamax params and props."""

from collections import namedtuple
from functools import cache
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike, NDArray

from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.pytrees import Module, is_concrete
from snpf_dynamax.core.tfp import tfb
from snpf_dynamax.core.types import Params, Props
from snpf_dynamax.models.arguments import as_floats
from snpf_dynamax.models.naturals import Extent, Naturals
from snpf_dynamax.models.networks import Network, is_learnable, is_pytree

# isort: split
from dynamax.parameters import ParameterProperties  # after TFP, whose import explains its failure

_POSITIVE = tfb.Exp()  # not softplus: a step in the logarithm means the same in any unit
_POSITIVE_DEFINITE = tfb.Chain(
    [tfb.CholeskyOuterProduct(), tfb.FillScaleTriL(tfb.Exp(), diag_shift=None)]
)


class Parameter(NamedTuple):
    """A parameter's starting value and how it may be learned.

    Args:
        value: A number, an array, or any pytree of them, such as a network.
        positive: Keep it positive while learning. It starts frozen if any entry is zero.
        trainable: Whether ``props`` starts with it trainable.
        constrainer: A TFP bijector from the real numbers, for any other constraint.

    Example:
        >>> import snpf_dynamax as sd
        >>> gain = sd.Parameter(2.0, positive=True, trainable=False)
        >>> rates = sd.CustomIntensity(lambda p, x, u: p.gain * x, 1, dim=1, gain=gain)
        >>> params, props = rates.initialize()
        >>> float(params.gain), props.gain.trainable
        (2.0, False)
    """

    value: PyTree
    positive: bool = False
    trainable: bool = True
    constrainer: "tfb.Bijector | None" = None


ParameterLike: TypeAlias = Parameter | ArrayLike | PyTree | None


class _Rule(NamedTuple):
    trainable: bool
    constrainer: "tfb.Bijector | None"


@cache
def _record_type(fields: tuple[str, ...]) -> type:
    """One type for each set of fields, so that equal models have equal pytree structures."""

    class ComponentParams(namedtuple("ComponentParams", fields)):  # type: ignore[misc]
        __slots__ = ()

        def __repr__(self) -> str:
            return describe("ComponentParams", self._asdict())

        def __reduce__(self) -> tuple:
            return record_of, (self._asdict(),)  # for copy and multiprocessing

    return ComponentParams


def record_of(values: dict[str, PyTree]) -> Params:
    """A NamedTuple with these fields and values."""
    return _record_type(tuple(values))(**values)


def covariance_parameter(name: str, matrices: ArrayLike | None) -> Parameter:
    """A parameter that is positive definite, and stays so while it is learned."""
    if matrices is not None and is_concrete(matrices):
        values = as_floats(name, matrices)
        if not np.allclose(values, values.mT) or (np.linalg.eigvalsh(values) <= 0).any():
            raise ValueError(f"{name} must be symmetric and positive definite")
    return Parameter(matrices, constrainer=_POSITIVE_DEFINITE)


def is_covariance(constrainer: "tfb.Bijector | None") -> bool:
    """Whether this is the constraint of ``covariance_parameter``."""
    return isinstance(constrainer, tfb.Chain) and constrainer == _POSITIVE_DEFINITE


def _rule_for(name: str, parameter: Parameter, value: NDArray) -> _Rule:
    if not parameter.positive:
        return _Rule(parameter.trainable, parameter.constrainer)
    if not is_concrete(value):
        return _Rule(parameter.trainable, _POSITIVE)
    if (value < 0).any():
        raise ValueError(f"{name} must not be negative, but got {value.min():g}")
    return _Rule(parameter.trainable and bool((value > 0).all()), _POSITIVE)


def _is_parameter(node: object) -> bool:
    return isinstance(node, Parameter)


def _declared(name: str, given: ParameterLike) -> tuple[PyTree, tuple[_Rule, ...]]:
    """A parameter's floats, and a rule for each of their leaves."""
    whole = given if isinstance(given, Parameter) else Parameter(given)
    if not is_pytree(whole.value):
        value = as_floats(name, whole.value)
        return value, (_rule_for(name, whole, value),)
    nodes, layout = jax.tree.flatten(whole.value, _is_parameter)
    rules: list[_Rule] = []
    for place, node in enumerate(nodes):
        if _is_parameter(node) or is_learnable(node):
            own = node if _is_parameter(node) else whole._replace(value=node)
            nodes[place], own_rules = _declared(name, own)
            rules += own_rules
    if not rules:
        raise ValueError(f"{name} must hold floating-point numbers, but got {whole.value!r}")
    return Network.around(jax.tree.unflatten(layout, nodes)), tuple(rules)


class Component(Module):
    """A part of a model. Each keyword argument, unless ``None``, becomes a field of its params."""

    input_dim: int | None = None

    @classmethod
    def _drop_shortcuts(cls, base: type, equations: set[str], shortcuts: set[str]) -> None:
        """A subclass that rewrites a built-in's methods must not inherit its closed forms."""
        if not equations & vars(cls).keys():
            return
        for name in shortcuts - vars(cls).keys():
            owner = next(parent for parent in cls.__mro__ if name in vars(parent))
            if owner.__module__.startswith("snpf_dynamax.") and equations & vars(owner).keys():
                setattr(cls, name, getattr(base, name))

    def __init__(self, **parameters: ParameterLike) -> None:
        self._values: dict[str, PyTree] = {}
        rules = {}
        for name, given in parameters.items():
            if (given.value if isinstance(given, Parameter) else given) is not None:
                self._values[name], rules[name] = _declared(name, given)
        self._rules = tuple(rules.items())

    def initialize(self) -> tuple[Params, Props]:
        """The values that the component was built with, in dynamax's form.

        Returns:
            ``(params, props)``, each with a field for each parameter.

        Example:
            >>> import snpf_dynamax as sd
            >>> sd.BrownianMotion(sigma=2.0).initialize()[0]
            ComponentParams(sigma=2)
        """
        params, props = {}, {}
        for name, rules in self._rules:
            params[name] = jax.tree.map(jnp.asarray, self._values[name])
            each = [ParameterProperties(*rule) for rule in rules]
            props[name] = jax.tree.unflatten(jax.tree.structure(params[name]), each)
        return record_of(params), record_of(props)

    def without_values(self) -> Self:
        """A copy for compiled code, which reads the values from params alone."""
        parts = {
            name: part.without_values()
            for name, part in vars(self).items()
            if isinstance(part, Component)
        }
        return self.replace(_values={}, _rules=(), **parts)

    def _shown(self) -> dict[str, object]:
        return super()._shown() | self._values

    def _naturals(self, params: Params, extent: Extent) -> Naturals:
        """The sizes of the leaves that it knows, from NumPy values. The rest are measured."""
        return {}
