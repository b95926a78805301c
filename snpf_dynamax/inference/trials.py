"""Checking a user's counts, and serving them in windows of bins."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int
from scipy import sparse

from snpf_dynamax._module import is_concrete
from snpf_dynamax.inference.full_system import Bin, FullSystem

_CHECK_ENTRIES = 2**22  # counts are checked in pieces, so that no large copy is made


class Window(NamedTuple):
    """Consecutive bins, in the model's dtype. NaN counts are missing."""

    counts: Float[Array, "bins neurons"]
    exposure: Float[Array, "bins 1"] | Float[Array, "bins neurons"]
    inputs: Float[Array, "bins input_dim"] | None

    def to_bins(self, system: FullSystem, first_index: Int[Array, ""] | int = 0) -> Bin:
        """The bins, with the part of their log probability that no state or param changes."""
        seen = ~jnp.isnan(self.counts) & (self.exposure > 0)
        counts = jnp.where(seen, self.counts, 0)
        seconds = self.exposure * system.dt
        # Short bins seldom hold two spikes of one neuron, and log-gamma is slow.
        log_factorials = lax.cond(
            jnp.any(counts > 1),
            lambda: gammaln(counts + 1) * (counts > 1) @ system.tempering,
            lambda: jnp.zeros_like(counts[:, 0]),
        )
        log_seconds = jnp.log(jnp.where(seconds > 0, seconds, 1))
        log_constant = (counts * log_seconds) @ system.tempering - log_factorials
        index = first_index + jnp.arange(len(counts), dtype=jnp.int32)
        return Bin(counts, jnp.where(seen, seconds, 0), log_constant, self.inputs, index)


@dataclass(frozen=True)
class Trial:
    """One checked trial. Its arrays stay as the user gave them, perhaps sparse or in one byte."""

    counts: Any
    mask: Any
    exposure: Any
    inputs: Any
    dtype: Any

    def __len__(self) -> int:
        return self.counts.shape[0]

    @property
    def is_concrete(self) -> bool:
        return all(map(is_concrete, (self.counts, self.mask, self.exposure, self.inputs)))

    def window(self, start: int, size: int) -> Window:
        """``size`` bins from ``start``. Any past the end are missing."""
        xp: Any = np if self.is_concrete else jnp

        def rows(array: Any) -> Any:
            if array is None:
                return None
            part = array[start : start + size]
            if xp is jnp:
                return jnp.pad(
                    jnp.asarray(_dense(part), self.dtype), ((0, size - part.shape[0]), (0, 0))
                )
            padded = np.zeros((size, part.shape[1]), self.dtype)
            padded[: part.shape[0]] = _dense(part)
            return padded

        counts = rows(self.counts)
        if self.mask is not None:
            counts = xp.where(rows(self.mask) > 0, counts, xp.nan)
        if self.exposure is not None:
            return Window(counts, rows(self.exposure), rows(self.inputs))
        exposure: Any = np.zeros((size, 1), self.dtype)
        exposure[: max(len(self) - start, 0)] = 1
        return Window(counts, exposure, rows(self.inputs))


def _is_sparse(array: Any) -> bool:
    return type(array) is not np.ndarray and sparse.issparse(array)  # the first test is quicker


def _dense(array: Any) -> Any:
    return array.toarray() if _is_sparse(array) else array


def _as_array(name: str, value: Any) -> Any:
    if not is_concrete(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error


def _check_shape(shape: tuple[int, ...], neurons: int) -> None:
    if shape and shape[0] == 0:
        raise ValueError(f"emissions has no bins (shape {shape}); give at least one")
    if len(shape) != 2:
        raise ValueError(
            f"emissions has shape {shape}; give counts as (bins, neurons) = (bins, {neurons})"
        )
    if shape[1] != neurons and shape[0] == neurons:
        raise ValueError(
            f"emissions has shape {shape}, which looks transposed: the model has {neurons} "
            "neurons; pass emissions.T"
        )
    if shape[1] != neurons:
        raise ValueError(
            f"emissions has {shape[1]} neurons (columns) and the model has {neurons}; "
            "give one column for each neuron"
        )


def _check_values(counts: Any, mask: Any) -> None:
    values = counts.data[:, None] if _is_sparse(counts) else counts
    if values.dtype.kind in "bu" or (values.dtype.kind == "i" and values.min(initial=0) >= 0):
        return
    step = max(_CHECK_ENTRIES // values.shape[1], 1)
    for start in range(0, len(values), step):
        part = values[start : start + step]
        if mask is not None and not _is_sparse(counts):
            part = np.where(mask[start : start + step], part, 0)
        if (part < 0).any():
            raise ValueError(
                f"emissions holds a negative count, {np.nanmin(part):g}; "
                "give spike counts, with NaN for missing ones"
            )
        if values.dtype.kind == "f":
            broken = np.isinf(part) | (part > np.floor(part))
            if broken.any():
                raise ValueError(
                    f"emissions holds a fractional or infinite count, {part[broken][0]:g}; "
                    "give whole (integer) spike counts, not rates"
                )


def _per_bin(name: str, value: Any, bins: int, neurons: int) -> Any:
    """``value`` as ``(bins, 1)`` or ``(bins, neurons)``, without a copy."""
    array = _as_array(name, value)
    array = array[:, None] if array.shape == (bins,) else array
    if array.shape not in ((), (neurons,), (1, neurons), (bins, 1), (bins, neurons)):
        raise ValueError(
            f"{name} has shape {array.shape}; give one value for each bin {(bins,)}, each neuron "
            f"{(1, neurons)} or both {(bins, neurons)}"
        )
    if is_concrete(array) and not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} holds {array.min():g}; give finite values of 0 or more")
    xp = np if is_concrete(array) else jnp
    return xp.broadcast_to(array, (bins, array.shape[-1] if array.ndim else 1))


def prepare_trial(
    system: FullSystem, emissions: Any, inputs: Any = None, mask: Any = None, exposure: Any = None
) -> Trial:
    """Check one trial. Under a JAX transformation only shapes can be checked."""
    counts = (
        sparse.csr_array(emissions) if _is_sparse(emissions) else _as_array("emissions", emissions)
    )
    _check_shape(counts.shape, system.num_neurons)
    bins, neurons = counts.shape
    mask = None if mask is None else _per_bin("mask", mask, bins, neurons)
    exposure = None if exposure is None else _per_bin("exposure", exposure, bins, neurons)
    if is_concrete(counts) and is_concrete(mask):
        _check_values(counts, mask)
    if inputs is not None:
        inputs = _as_array("inputs", inputs)
        inputs = inputs[:, None] if inputs.ndim == 1 else inputs
        expected = bins, system.input_dim or (inputs.shape or (1,))[-1]
        if inputs.shape != expected:
            raise ValueError(f"inputs has shape {inputs.shape}; give it shape {expected}")
        if is_concrete(inputs) and not np.isfinite(inputs).all():
            raise ValueError("inputs holds NaN or infinity; fill those bins")
    elif system.input_dim is not None:
        raise ValueError(f"this model needs inputs of shape {(bins, system.input_dim)}")
    return Trial(counts, mask, exposure, inputs, system.dtype)


def is_batch(emissions: Any) -> bool:
    """Whether ``emissions`` is several trials: a 3-D array, or a list of 2-D arrays."""
    if isinstance(emissions, list | tuple):
        return len(emissions) > 0 and np.ndim(emissions[0]) == 2
    return np.ndim(emissions) == 3


def prepare_trials(
    system: FullSystem, emissions: Any, inputs: Any = None, mask: Any = None, exposure: Any = None
) -> list[Trial]:
    """Check one trial or a batch. In a batch the other arguments have one entry for each trial."""
    if not is_batch(emissions):
        return [prepare_trial(system, emissions, inputs, mask, exposure)]
    count = len(emissions)
    if count == 0:
        raise ValueError("emissions has no trials; give at least one")
    columns = []
    for name, value in {"inputs": inputs, "mask": mask, "exposure": exposure}.items():
        if not isinstance(value, list | tuple) and np.ndim(value) == 0:
            value = [value] * count
        if len(value) != count:
            raise ValueError(f"{name} has {len(value)} trials; give it {count}, as emissions has")
        columns.append(value)
    return [prepare_trial(system, *trial) for trial in zip(emissions, *columns, strict=True)]


def stack_trials(trials: list[Trial], count: int | None = None, size: int = 0) -> Window:
    """One window with a leading axis of ``count`` trials, padded with missing bins and trials."""
    size, padding = max(size, *map(len, trials)), (count or len(trials)) - len(trials)
    windows = [trial.window(0, size) for trial in trials]
    windows += [trials[0].window(size, size)] * padding
    xp: Any = np if is_concrete(windows) else jnp
    return jax.tree.map(lambda *parts: xp.stack(xp.broadcast_arrays(*parts)), *windows)
