"""Arrays laid out for vector code."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from backsim_core.numerics.simd import WIDTH

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
_CACHE_LINE = 64


def padded(count: int) -> int:
    """Room for `count` numbers in whole pairs of vectors, since normals come in pairs."""
    return -(-count // (2 * WIDTH)) * 2 * WIDTH


def workspace(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line, with the last axis padded."""
    full_shape = (*shape[:-1], padded(shape[-1]))
    size = math.prod(full_shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(full_shape)
