"""Move the parameters given a path: exactly where conjugate, else by slices (Neal, 2003)."""

import math
from typing import NamedTuple

from backsim_core.algorithms.mcmc.conjugate_loop import draw_conjugate
from backsim_core.algorithms.mcmc.path_target import Target, along
from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.shapes import Point
from backsim_core.numerics.streams import Stream, uniform

_MOST_WIDTHS = 16
_MOST_SHRINKS = 200
_ADAPTATION_RATE = 0.1


class Moves(NamedTuple):
    """The first directions are `axes`, each with its conjugate family and anchor."""

    directions: Floats
    widths: Floats
    axes: Indices
    families: Indices
    anchors: Floats


@compiled
def score(target: Target, stream: Stream, point: Point, moves: Moves, out: Point) -> None:
    """The gradient of the log target along each axis, with 0 where that is not finite."""
    for which in range(len(moves.axes)):
        direction, step = moves.directions[which], 0.05 * moves.widths[which]
        rise = along(target, stream, point, direction, step)
        rise -= along(target, stream, point, direction, -step)
        out[which] = rise / (2 * step) if math.isfinite(rise) else 0.0


@compiled
def update(target: Target, stream: Stream, point: Point, moves: Moves, adapt: bool) -> bool:
    """Move `point` along each direction, and leave the target evaluated there.

    Returns False, with nothing moved, if the density at `point` is not positive.
    """
    log_density = along(target, stream, point, point, 0.0)
    if log_density == -math.inf:
        return False
    for which in range(len(moves.directions)):
        width, reached = moves.widths[which], math.nan
        if which < len(moves.axes) and moves.families[which] != 0:
            axis, anchor = moves.axes[which], moves.anchors[which]
            family = moves.families[which]
            reached = draw_conjugate(
                target, stream, point, axis, family, anchor, width, log_density
            )
            if adapt:
                moves.anchors[which] = point[axis]
        if not math.isnan(reached):
            log_density = reached
            continue
        log_density, balance = _slice(
            target, stream, point, moves.directions[which], width, log_density
        )
        if adapt:
            # The fewest evaluations are needed where widening and shrinking are equally common.
            moves.widths[which] = min(
                max(width * math.exp(_ADAPTATION_RATE * balance), 1e-100), 1e100
            )
    return True


@inner
def _slice(
    target: Target,
    stream: Stream,
    point: Point,
    direction: Point,
    width: float,
    log_density: float,
) -> tuple[float, int]:
    """Returns the new log target, and how many more times the interval widened than shrank."""
    level = log_density + math.log(lanes.last(uniform(stream)))
    left = -width * lanes.last(uniform(stream))
    right = left + width
    # Splitting the allowance at random is what keeps a bounded search reversible.
    to_left = int(_MOST_WIDTHS * lanes.last(uniform(stream)))
    balance = 0
    for _ in range(to_left):
        if along(target, stream, point, direction, left) < level:
            break
        left, balance = left - width, balance + 1
    for _ in range(_MOST_WIDTHS - 1 - to_left):
        if along(target, stream, point, direction, right) < level:
            break
        right, balance = right + width, balance + 1
    for attempt in range(_MOST_SHRINKS + 1):
        distance = left + (right - left) * lanes.last(uniform(stream))
        log_density = along(target, stream, point, direction, distance * (attempt < _MOST_SHRINKS))
        if log_density >= level:
            break
        left, right = (distance, right) if distance < 0 else (left, distance)
        balance -= 1
    for axis in range(len(point)):
        point[axis] = target.trial[axis, 0]
    return log_density, balance
