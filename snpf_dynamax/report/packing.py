"""Arrays as text that a browser can unpack, within a budget of bytes."""

import base64
import zlib
from collections.abc import Callable
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray


class Packed(TypedDict):
    dtype: str
    shape: tuple[int, ...]
    deflated: str


def pack(values: NDArray) -> Packed:
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    text = base64.b64encode(zlib.compress(little_endian.tobytes(), 4)).decode()
    return Packed(dtype=values.dtype.name, shape=values.shape, deflated=text)


def pack_within(
    pooled: Callable[[int], NDArray], first_stride: int, budget: int
) -> tuple[Packed, int]:
    """The finest ``pooled(stride)`` whose text takes at most ``budget`` bytes, and that stride."""
    stride = max(first_stride, 1)
    while len((packed := pack(pooled(stride)))["deflated"]) > budget:
        stride = int(np.ceil(1.1 * stride * len(packed["deflated"]) / budget))
    return packed, stride


def shades(mass: NDArray) -> NDArray:
    """Each row as bytes: the root of its share of the row's peak, so that lesser peaks survive."""
    peaks = np.maximum(mass.max(axis=1, keepdims=True, initial=0), 1e-30)
    return np.round(255 * np.sqrt(mass / peaks)).astype(np.uint8)
