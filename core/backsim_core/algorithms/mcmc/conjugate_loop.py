"""Draw a parameter exactly from its conjugate family.

On the unconstrained scale each family's log density is a f(u) + b g(u) + c, so three values of
the target give a and b, with no formula for each pair of prior and likelihood. The values are
taken about a fixed anchor, and a Metropolis test, which only rounding can fail, follows the draw.
"""

import math
from typing import Annotated

from backsim_core.algorithms.mcmc.path_target import Target, usable_log_target
from backsim_core.model.conjugacy import Family
from backsim_core.numerics import lanes, variates
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.compiled import inner
from backsim_core.numerics.shapes import Point
from backsim_core.numerics.streams import Stream, normal_pair, uniform

_NORMAL, _GAMMA, _BETA = int(Family.NORMAL), int(Family.GAMMA), int(Family.BETA)
_gamma = inner(variates.gamma)


@inner
def _basis(family: int, anchor: float, coordinate: float) -> tuple[float, float]:
    offset = coordinate - anchor
    if family == _NORMAL:
        return offset, -0.5 * offset * offset
    if family == _BETA:
        softness = math.log1p(math.exp(-abs(coordinate)))
        return min(coordinate, 0.0) - softness, min(-coordinate, 0.0) - softness
    offset = offset if family == _GAMMA else -offset
    return offset, -math.exp(offset)


@inner
def _log_gamma_draw(stream: Stream, shape: float, buffer: Annotated[Floats, "lane"]) -> float:
    lanes.store(buffer, 0, lanes.broadcast(shape + 1.0))
    _gamma(stream, buffer)
    return math.log(buffer[0]) + math.log(lanes.last(uniform(stream))) / shape


@inner
def _log_target_at(target: Target, stream: Stream, axis: int, coordinate: float) -> float:
    target.trial[axis, 0] = coordinate
    return usable_log_target(target, stream)


@inner
def draw_conjugate(
    target: Target,
    stream: Stream,
    point: Point,
    axis: int,
    family: int,
    anchor: float,
    reach: float,
    log_density: float,
) -> float:
    """Move `point` along `axis`; return the log target there, or NaN if the fit is unusable."""
    for other in range(len(point)):
        target.trial[other, 0] = point[other]
    reach = reach if family == _NORMAL else 1.0
    middle, (f0, g0) = _log_target_at(target, stream, axis, anchor), _basis(family, anchor, anchor)
    down, (f1, g1) = (
        _log_target_at(target, stream, axis, anchor - reach),
        _basis(family, anchor, anchor - reach),
    )
    up, (f2, g2) = (
        _log_target_at(target, stream, axis, anchor + reach),
        _basis(family, anchor, anchor + reach),
    )
    determinant = (f1 - f0) * (g2 - g0) - (f2 - f0) * (g1 - g0)
    a = ((down - middle) * (g2 - g0) - (up - middle) * (g1 - g0)) / determinant
    b = ((f1 - f0) * (up - middle) - (f2 - f0) * (down - middle)) / determinant
    is_resolved = abs(down + up - 2 * middle) > 1e-10 * (1 + abs(middle))
    if not (is_resolved and 0 < b < math.inf and (family == _NORMAL or 0 < a < math.inf)):
        return math.nan
    buffer = target.terms[0]
    if family == _NORMAL:
        drawn = anchor + a / b + lanes.last(normal_pair(stream)[0]) / math.sqrt(b)
    elif family == _BETA:
        drawn = _log_gamma_draw(stream, a, buffer) - _log_gamma_draw(stream, b, buffer)
    else:
        offset = _log_gamma_draw(stream, a, buffer) - math.log(b)
        drawn = anchor + offset if family == _GAMMA else anchor - offset
    (f_old, g_old), (f_new, g_new) = (
        _basis(family, anchor, point[axis]),
        _basis(family, anchor, drawn),
    )
    reached = _log_target_at(target, stream, axis, drawn)
    misfit = reached - log_density - a * (f_new - f_old) - b * (g_new - g_old)
    if math.log(lanes.last(uniform(stream))) < misfit < math.inf:
        point[axis] = drawn
        return reached
    return _log_target_at(target, stream, axis, point[axis])
