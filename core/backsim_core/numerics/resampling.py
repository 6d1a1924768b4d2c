"""From log weights to ancestors."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.compiled import inner
from backsim_core.numerics.shapes import ParticleIndices, PerParticle
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, uniform

# Up to here, comparing a vector of draws with every weight beats a table lookup.
_FEW = 64


class Cdf(NamedTuple):
    """Working space for drawing indices in proportion to weights."""

    cumulative: Floats
    guide: Indices
    cells: Indices
    targets: Floats


def new_cdf(count: int) -> Cdf:
    guide, cells = workspace(2, count + 1, dtype=np.int32)
    return Cdf(workspace(count), guide, cells, workspace(WIDTH))


@inner
def extremes(values: PerParticle, count: int) -> tuple[float, float]:
    low, high = lanes.broadcast(math.inf), lanes.broadcast(-math.inf)
    for start in range(0, count, WIDTH):
        vector, real = lanes.load(values, start), lanes.below(start, count)
        low = lanes.smaller(lanes.where(real, vector, math.inf), low)
        high = lanes.larger(lanes.where(real, vector, -math.inf), high)
    return -lanes.largest(-low), lanes.largest(high)


@inner
def exponentiate(
    log_weights: PerParticle, count: int, top: float, weights: PerParticle
) -> tuple[float, float]:
    """Lower the log weights by their finite maximum `top`; return the sum and sum of squares."""
    total, squares = lanes.broadcast(0.0), lanes.broadcast(0.0)
    for start in range(0, count, WIDTH):
        lowered = lanes.where(
            lanes.below(start, count), lanes.load(log_weights, start) - top, -math.inf
        )
        weight = lanes.exp_of_nonpositive(lowered)
        lanes.store(log_weights, start, lowered)
        lanes.store(weights, start, weight)
        total += weight
        squares += weight * weight
    return lanes.total(total), lanes.total(squares)


@inner
def accumulate(weights: PerParticle, count: int, cumulative: PerParticle) -> float:
    """Running sums that never fall, and never rise at a zero weight. Returns the last.

    Sums within a vector are taken in different orders, so rounding alone would break both.
    """
    carried = 0.0
    for start in range(0, count, WIDTH):
        weight = lanes.load(weights, start)
        within = lanes.running_max(lanes.where(weight > 0.0, lanes.running_sum(weight), 0.0))
        lanes.store(cumulative, start, within + carried)
        carried += lanes.last(within)
    return carried


@inner
def _invert(cdf: Cdf, count: int, total: float, offset: float, out: ParticleIndices) -> None:
    """Set out[k] to the first index whose running sum exceeds (k + offset) / count of the total.

    Each index marks the first point past its predecessor and a running maximum fills the gaps,
    which leaves no branch to mispredict.
    """
    cumulative, cells = cdf.cumulative, cdf.cells
    scale = count / total
    for start in range(0, count, WIDTH):
        reached = lanes.load(cumulative, start)
        points_passed = lanes.smaller(-lanes.floor(offset - reached * scale), count)
        lanes.store(cells, start, lanes.where(reached < total, points_passed, count))
        lanes.store(out, start, lanes.broadcast(0.0))
    for index in range(count - 1):
        out[np.uint32(cells[index])] = index + 1
    highest = lanes.broadcast(0.0)
    for start in range(0, count, WIDTH):
        marks = lanes.running_max(lanes.load(out, start))
        lanes.store(out, start, lanes.larger(marks, highest))
        highest = lanes.larger(lanes.broadcast(lanes.last(marks)), highest)


@inner
def systematic(
    stream: Stream, weights: PerParticle, count: int, cdf: Cdf, out: ParticleIndices
) -> None:
    """Evenly spaced points with one random offset. `out` needs room for count + 1."""
    total = accumulate(weights, count, cdf.cumulative)
    _invert(cdf, count, total, lanes.last(uniform(stream)), out)


@inner
def stratified(
    stream: Stream, weights: PerParticle, count: int, cdf: Cdf, out: ParticleIndices
) -> None:
    """One independent point in each of `count` equal strata."""
    total = accumulate(weights, count, cdf.cumulative)
    found = 0
    for start in range(0, count, WIDTH):
        lanes.store(cdf.targets, 0, uniform(stream))
        for index in range(start, min(start + WIDTH, count)):
            target = min((index + cdf.targets[index - start]) / count, 1 - 2.0**-52) * total
            while cdf.cumulative[found] <= target:
                found += 1
            out[index] = found


@inner
def residual(
    stream: Stream,
    weights: PerParticle,
    count: int,
    cdf: Cdf,
    out: ParticleIndices,
    spare: Annotated[Indices, "particle"],
) -> None:
    """The whole part of each expected count, then independent draws. Overwrites the weights."""
    scale, made = count / accumulate(weights, count, cdf.cumulative), 0
    for index in range(count):
        copies = min(int(weights[index] * scale), count - made)
        weights[index] = weights[index] * scale - copies
        for _ in range(copies):
            out[made] = index
            made += 1
    if made < count:
        fill_cdf(weights, count, cdf)
        draw_multinomial(stream, cdf, count, spare, count - made)
        for index in range(made, count):
            out[index] = spare[index - made]


@inner
def sorted_systematic(
    keys: PerParticle,
    offset: float,
    weights: PerParticle,
    count: int,
    cdf: Cdf,
    out: ParticleIndices,
    order: ParticleIndices,
    spare: Annotated[Floats, "particle"],
) -> None:
    """Systematic resampling at a given offset, with the particles in the order of their keys."""
    low, high = extremes(keys, count)
    buckets, ends, scale = cdf.cells, cdf.guide, (count - 1) / (high - low)
    for start in range(0, count, WIDTH):
        place = lanes.larger((lanes.load(keys, start) - low) * scale, 0.0)
        lanes.store(buckets, start, lanes.smaller(place, count - 1))
        lanes.store(ends, start, lanes.broadcast(0.0))
        lanes.store(spare, start, lanes.broadcast(0.0))
    # A counting sort into as many buckets as particles is close enough, and linear.
    for index in range(count):
        ends[buckets[index]] += 1
    for index in range(1, count):
        ends[index] += ends[index - 1]
    for index in range(count):
        ends[buckets[index]] -= 1
        order[ends[buckets[index]]] = index
    gather(weights, order, count, spare)
    _invert(cdf, count, accumulate(spare, count, cdf.cumulative), min(offset, 1 - 2.0**-53), out)
    for index in range(count):
        out[index] = order[out[index]]


@inner
def fill_cdf(weights: PerParticle, count: int, cdf: Cdf) -> None:
    """Prepare for `draw_multinomial`, with a guide table (Chen and Asau, 1974). Costs O(count)."""
    total = accumulate(weights, count, cdf.cumulative)
    if count > _FEW:
        _invert(cdf, count, total, 0.0, cdf.guide)


@inner
def draw_multinomial(
    stream: Stream, cdf: Cdf, count: int, out: ParticleIndices, draws: int
) -> None:
    """Independent draws, each in constant expected time."""
    cumulative, guide, targets = cdf.cumulative, cdf.guide, cdf.targets
    total = cumulative[count - 1]
    for start in range(0, draws, WIDTH):
        share = uniform(stream)
        target = lanes.smaller(share * total, total * (1 - 2.0**-52))
        if count <= _FEW:
            passed = lanes.broadcast(0.0)
            for index in range(count - 1):
                passed += lanes.where(target >= cumulative[index], 1.0, 0.0)
            lanes.store(out, start, passed)
            continue
        lanes.store(out, start, lanes.smaller(share * count, count - 1))
        lanes.store(targets, 0, target)
        for lane in range(WIDTH):
            found = np.uint64(guide[np.uint32(out[start + lane])])
            # Most searches end within two steps, which are taken without a branch.
            found += np.uint64(cumulative[found] <= targets[lane])
            found += np.uint64(cumulative[found] <= targets[lane])
            while cumulative[found] <= targets[lane]:
                found += np.uint64(1)
            out[start + lane] = found


@inner
def draw_by_log_weight(
    stream: Stream, log_weights: PerParticle, count: int, weights: PerParticle
) -> int:
    """One index, or -1 if the highest log weight is not finite. `weights` is working space."""
    highest = extremes(log_weights, count)[1]
    if not math.isfinite(highest):
        return -1
    total = exponentiate(log_weights, count, highest, weights)[0]
    left, chosen = lanes.last(uniform(stream)) * total, 0
    for start in range(0, count, WIDTH):
        mass = lanes.total(lanes.load(weights, start))
        if mass > 0.0:
            chosen = start
            if left < mass:
                break
            left -= mass
    for index in range(chosen, chosen + WIDTH):
        if weights[index] > 0.0:
            chosen = index
            left -= weights[index]
            if left < 0.0:
                break
    return chosen


@inner
def gather(source: np.ndarray, indices: ParticleIndices, count: int, out: np.ndarray) -> None:
    for index in range(count):
        out[index] = source[np.uint32(indices[index])]


@inner
def zero_if_undefined(log_weights: PerParticle, count: int) -> None:
    for start in range(0, count, WIDTH):
        log_weight = lanes.load(log_weights, start)
        lanes.store(log_weights, start, lanes.where(log_weight > -math.inf, log_weight, -math.inf))
