"""Ordering points along a space-filling curve, so that neighbours on it are near in space."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt32

from snpf_dynamax.backends.particles.statistics import center, outer_average
from snpf_dynamax.core.linalg import add_up, variance_floor
from snpf_dynamax.core.modes import modes_of
from snpf_dynamax.core.system import Geometry, Sizes
from snpf_dynamax.core.types import Covariance, Particles, State

_MOST_AXES = 4  # along more, a thousand points would have under five cells on each
_FINEST = 16  # bits for one axis; float32 resolves little more
_FEWEST_FOR_ANY_SHAPE, _FEWEST_FOR_WHOLE_SHAPE = 2.0, 5.0  # particles along each axis


class Curve(NamedTuple):
    """Morton's Z-shaped curve through the leading coordinates, finest within a few deviations."""

    deviations: State
    count: int  # type: ignore[assignment]
    """The most points that it will order."""
    num_modes: int
    """If not 0, it goes through one mode after another. The last coordinate is then not centred."""

    @classmethod
    def through(cls, covariance: Covariance, count: int, num_modes: int = 0) -> Self:
        axes = min(len(covariance) - bool(num_modes), _MOST_AXES)
        variances = jnp.diag(covariance)[:axes] + variance_floor(covariance.dtype)
        return cls(lax.stop_gradient(jnp.sqrt(variances)), count, num_modes)

    def places(self, offsets: Particles) -> UInt32[Array, " particles"]:
        """How far along the curve each centred point is. The low bits are left for its number."""
        axes, bits, spare = len(self.deviations), self._axis_bits(), self._spare_bits()
        white = lax.stop_gradient(offsets[:axes]) / self.deviations[:, None]
        shares = (1 + white / jnp.sqrt(white**2 + 2)) / 2  # close to the normal's cumulative
        cells = jnp.clip(shares * 2**bits, 0, 2**bits - 1).astype(jnp.uint32)
        woven = add_up(_spaced(cells[axis], bits, axes) << axes - 1 - axis for axis in range(axes))
        if self.num_modes:
            woven |= modes_of(offsets, self.num_modes).astype(jnp.uint32) << axes * bits
        return woven << spare

    def sort(self, offsets: Particles) -> tuple[Int[Array, " particles"], Array]:
        """The points' numbers in their order along the curve, and their places in that order."""
        # XLA sorts one array of integers four times as fast as it finds an order.
        numbers = jnp.arange(offsets.shape[1], dtype=jnp.uint32)
        places = lax.sort(self.places(offsets) | numbers, is_stable=False)
        return (places & 2 ** self._spare_bits() - 1).astype(jnp.int32), places

    def cells(
        self, places: UInt32[Array, " particles"], at_least: int
    ) -> tuple[Int[Array, " particles"], int]:
        """Cut each mode's curve into cells. Returns each place's cell, and how many there are."""
        woven_bits = len(self.deviations) * self._axis_bits()
        cell_bits = min((at_least - 1).bit_length(), woven_bits)
        cells = places >> self._spare_bits() + woven_bits - cell_bits
        return cells.astype(jnp.int32), max(self.num_modes, 1) << cell_bits

    def _spare_bits(self) -> int:
        return (self.count - 1).bit_length()

    def _axis_bits(self) -> int:
        mode_bits = max(self.num_modes - 1, 0).bit_length()
        return min((32 - self._spare_bits() - mode_bits) // len(self.deviations), _FINEST)


def laid_out(system: Geometry, points: Particles) -> tuple[Curve, State, Particles]:
    """A curve that suits the points whatever their weights, its middle, and their offsets."""
    middle, offsets = center(system, points)
    curve = Curve.through(outer_average(offsets, offsets, None), points.shape[1], system.num_modes)
    if system.num_modes:
        middle, offsets = middle.at[-1].set(0), offsets.at[-1].set(points[-1])
    return curve, middle, offsets


def _spaced(cells: UInt32[Array, " particles"], bits: int, stride: int) -> Array:
    """Move bit ``k`` to ``k * stride``, by halving the groups of bits that are still together."""
    group = 1 << (bits - 1).bit_length()
    while group > 1 and stride > 1:
        group //= 2
        mask = sum(1 << bit // group * group * stride + bit % group for bit in range(bits))
        cells = (cells | cells << group * (stride - 1)) & jnp.uint32(mask)
    return cells


def resolved_share(num_particles: int, dim: int) -> float:
    """From 0 to 1: how well so many particles can show a shape in ``dim`` coordinates."""
    beyond_fewest = num_particles ** (1 / dim) - _FEWEST_FOR_ANY_SHAPE
    share = beyond_fewest / (_FEWEST_FOR_WHOLE_SHAPE - _FEWEST_FOR_ANY_SHAPE)
    return min(max(round(share, 2), 0.0), 1.0)


def shaped_dim(system: Sizes) -> int:
    """The coordinates whose shape matters: those that the rates read, and as many behind them."""
    return min(system.state_dim, 2 * system.rate_dim)
