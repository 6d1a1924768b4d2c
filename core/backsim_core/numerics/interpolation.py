"""Linear interpolation in a table, for kernels to call."""

from functools import cache
from typing import Any

from numba import types

from backsim_core.numerics.compiled import c_callable
from backsim_core.numerics.simd import WIDTH


def _interpolate(points: Any, count: int, lanes: Any) -> None:
    """Replace each lane's time by its value. `points` holds `count` times and then their values."""
    low = 0
    for lane in range(WIDTH):
        time = lanes[lane]
        # The lanes often share their time, or at least its interval.
        if not points[low] <= time < points[low + 1]:
            low, high = 0, count - 1
            while high - low > 1:
                middle = (low + high) // 2
                if points[middle] <= time:
                    low = middle
                else:
                    high = middle
        before, after = points[count + low], points[count + low + 1]
        if time <= points[low]:
            lanes[lane] = before
        elif time >= points[low + 1]:
            lanes[lane] = after
        else:
            slope = (after - before) / (points[low + 1] - points[low])
            lanes[lane] = slope * (time - points[low]) + before


@cache
def routine() -> Any:
    numbers = types.CPointer(types.float64)
    return c_callable(_interpolate, types.void(numbers, types.int64, numbers))
