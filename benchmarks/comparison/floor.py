"""What the random numbers and exponentials cost alone, by our routines, in the fastest cache."""

import timeit
from functools import cache

import numba

from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, fill_normal, new_stream

_COUNT, _REPEATS = 1024, 2000


@numba.njit
def _normals(stream: Stream, source: Floats, out: Floats) -> None:
    for _ in range(_REPEATS):
        fill_normal(stream, out, _COUNT)


@numba.njit
def _exponentials(stream: Stream, source: Floats, out: Floats) -> None:
    for repeat in range(_REPEATS):
        for start in range(0, _COUNT, WIDTH):
            lowered = lanes.load(source, start) - repeat / _REPEATS
            lanes.store(out, start, lanes.exp_of_nonpositive(lowered))


@cache
def nanoseconds() -> tuple[float, float]:
    """For one normal, and for one exponential."""
    arguments = new_stream(1), *workspace(2, _COUNT)
    arguments[1][:] = -1.0

    def cost(loop) -> float:
        seconds = min(timeit.repeat(lambda: loop(*arguments), number=1, repeat=10))
        return 1e9 * seconds / (_COUNT * _REPEATS)

    return cost(_normals), cost(_exponentials)
