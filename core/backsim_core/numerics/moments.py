"""The mean, standard deviation and quantiles of a weighted sample, in linear time."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.compiled import inner
from backsim_core.numerics.shapes import PerParticle
from backsim_core.numerics.simd import WIDTH

QUANTILES = (0.025, 0.5, 0.975)
STATISTICS = 2 + len(QUANTILES)
"""The mean, the variance, then the quantiles."""
DIGEST = (0.005, 0.025, 0.1, 0.28, 0.5, 0.72, 0.9, 0.975, 0.995)
"""The quantiles of a sample that is to be pooled with others. Each stands for the share of the
sample that is nearest to it, as DIGEST_SHARES gives, and lies in the middle of that share."""
DIGEST_SHARES = (0.01, 0.03, 0.12, 0.24, 0.2, 0.24, 0.12, 0.03, 0.01)
# By Cantelli's inequality the QUANTILES lie within 6.3 standard deviations of the mean.
# The outermost bins take whatever lies beyond.
_REACH = 6.5


class Histogram(NamedTuple):
    levels: Floats
    """Of the quantiles to find."""
    masses: Floats
    bins: Indices
    values: Floats
    weights: Floats


def new_histogram(count: int, levels: Sequence[float] = QUANTILES) -> Histogram:
    masses = workspace(min(max(count // 4, 16), 2048))
    return Histogram(
        np.array(levels),
        masses,
        workspace(count, dtype=np.int32),
        workspace(count),
        workspace(count),
    )


@inner
def describe(
    values: PerParticle,
    weights: PerParticle,
    count: int,
    total: float,
    space: Histogram,
    out: Annotated[Floats, "statistic"],
) -> None:
    """Write the mean, the variance and the quantiles.

    A quantile is the least value that has its share of the weight.
    """
    mean, variance = mean_and_variance(values, weights, count, total)
    out[0], out[1] = mean, variance
    reach = _REACH * math.sqrt(variance)
    if not 1e-300 < reach < math.inf:
        for which in range(len(space.levels)):
            out[2 + which] = mean
        return
    masses, bins = space.masses, space.bins
    size = len(masses)
    for start in range(0, count, WIDTH):
        place = (lanes.load(values, start) - mean) * (0.5 * size / reach) + 0.5 * size
        lanes.store(bins, start, lanes.smaller(lanes.larger(place, 0.0), size - 1))
    for index in range(size):
        masses[index] = 0.0
    for index in range(count):
        masses[np.uint32(bins[index])] += weights[index]
    passed, current = 0.0, 0
    for which in range(len(space.levels)):
        wanted = space.levels[which] * total
        while passed + masses[current] < wanted:
            passed += masses[current]
            current += 1
        members = _collect(values, weights, count, current, space)
        out[2 + which] = _select(space.values, space.weights, members, wanted - passed)


@inner
def mean_and_variance(
    values: PerParticle, weights: PerParticle, count: int, total: float
) -> tuple[float, float]:
    mean = _mean_power(values, weights, count, 0.0, False) / total
    return mean, _mean_power(values, weights, count, mean, True) / total


@inner
def _mean_power(
    values: PerParticle, weights: PerParticle, count: int, centre: float, square: bool
) -> float:
    total = lanes.broadcast(0.0)
    for start in range(0, count, WIDTH):
        weight, gap = lanes.load(weights, start), lanes.load(values, start) - centre
        total += lanes.where(weight > 0.0, weight * (gap * gap if square else gap), 0.0)
    return lanes.total(total)


@inner
def _collect(
    values: PerParticle, weights: PerParticle, count: int, wanted: int, space: Histogram
) -> int:
    members = 0
    for start in range(0, count, WIDTH):
        if lanes.any_lane(abs(lanes.load(space.bins, start) - wanted) < 0.5):
            for index in range(start, min(start + WIDTH, count)):
                if space.bins[index] == wanted and weights[index] > 0.0:
                    space.values[members], space.weights[members] = values[index], weights[index]
                    members += 1
    return members


@inner
def _select(values: PerParticle, weights: PerParticle, count: int, wanted: float) -> float:
    """Quickselect by weight, keeping only the side of the pivot that holds the answer."""
    while True:
        pivot = values[count // 2]
        lower, equal = 0.0, 0.0
        for index in range(count):
            lower += weights[index] if values[index] < pivot else 0.0
            equal += weights[index] if values[index] == pivot else 0.0
        if lower < wanted <= lower + equal:
            return pivot
        downward = wanted <= lower
        if not downward:
            wanted -= lower + equal
        kept = 0
        for index in range(count):
            if values[index] < pivot if downward else values[index] > pivot:
                values[kept], weights[kept] = values[index], weights[index]
                kept += 1
        if kept == 0:
            return pivot
        count = kept
