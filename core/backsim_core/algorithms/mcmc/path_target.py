"""The log density of the parameters given a path, on the unconstrained scale.

One evaluation is a vectorised pass over the steps, far cheaper than a sweep, so each Gibbs
iteration can afford to draw the parameters almost afresh.
"""

import math
from typing import NamedTuple

from backsim_core.algorithms.mcmc.parameter_kernels import AT_ROUNDING, BELOW_ROUNDING
from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.shapes import Point
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream

UNDEFINED, UNRESOLVED = range(2)


class Target(NamedTuple):
    prior: int
    densities: tuple[int, int]
    completions: tuple[int, int]
    steps: int
    columns: Floats
    fixed: Floats
    trial: Floats
    """The coordinates to evaluate."""
    parameters: Floats
    """What they map to, and then their log prior."""
    path: Floats
    completed: Floats
    """The path under `parameters`. It is `path` itself when there are no completions."""
    terms: Floats
    faults: Floats
    """A line for UNDEFINED and one for UNRESOLVED: 1 if a trial was so, then its coordinates."""


@compiled
def log_target(target: Target, stream: Stream) -> float:
    parameters, columns = at(target.parameters, 0), at(target.columns, 0)
    run_kernel(target.prior, 0, 1, stream, (parameters, at(target.trial, 0), at(target.fixed, 0)))
    log_prior = target.parameters[-1, 0]
    if not log_prior > -math.inf:
        return log_prior
    spans = ((0, 1), (1, target.steps))
    if target.completions[0] != 0:
        blocks = (
            at(target.completed, 0),
            parameters,
            columns,
            at(target.path, 0),
            at(target.completed, -1),
        )
        for part in range(2):
            run_kernel(target.completions[part], spans[part][0], spans[part][1], stream, blocks)
    sources = parameters, columns, at(target.completed, 0), at(target.completed, -1)
    for part in range(2):
        start, stop = spans[part]
        run_kernel(target.densities[part], start, stop, stream, (at(target.terms, 0), *sources))
    total, lowest = lanes.broadcast(0.0), lanes.broadcast(0.0)
    for start in range(0, target.steps, WIDTH):
        terms = lanes.where(
            lanes.below(start, target.steps), lanes.load(target.terms[0], start), 0.0
        )
        total, lowest = total + terms, lanes.smaller(terms, lowest)
    # An impossible step decides, since the steps after it may then be undefined.
    return -math.inf if lanes.any_lane(lowest <= -math.inf) else log_prior + lanes.total(total)


@inner
def along(target: Target, stream: Stream, point: Point, direction: Point, distance: float) -> float:
    """The `usable_log_target` on a line."""
    for axis in range(len(point)):
        target.trial[axis, 0] = point[axis] + distance * direction[axis]
    return usable_log_target(target, stream)


@inner
def usable_log_target(target: Target, stream: Stream) -> float:
    """Where the density is undefined, or lost in rounding, it counts as zero and is noted."""
    log_density = log_target(target, stream)
    if log_density < 0.5 * AT_ROUNDING:
        return log_density if log_density > 0.5 * BELOW_ROUNDING else -math.inf
    fault = target.faults[UNRESOLVED if log_density < math.inf else UNDEFINED]
    fault[0] = 1.0
    for axis in range(len(target.trial)):
        fault[1 + axis] = target.trial[axis, 0]
    return -math.inf
