"""Look around the likelihood with no derivatives: for a start, and for its widths."""

import math

import numpy as np

from backsim_core.errors import JobError
from backsim_core.fitting.surface import LEAST_PARTICLES, Surface, most_particles
from backsim_core.numerics.arrays import Floats

_CANDIDATES_PER_AXIS, _MOST_CANDIDATES, _PASSES = 8, 200, 4


def find_start(surface: Surface, uses_start: bool) -> Floats:
    """The best of some scattered points, after a short climb along each axis in turn."""
    scale = surface.scale
    movable = [
        axis
        for axis, name in enumerate(scale.names)
        if not (uses_start and name in surface.problem.start)
    ]
    point = _best_candidate(surface, uses_start, len(movable))
    strides = np.where(scale.ends > 0, 1.0, np.maximum(0.5, np.abs(point) / 4))
    for _ in range(_PASSES if movable else 0):
        # Judged afresh, since the best of many noisy heights is too high.
        height = surface.height(point)
        for axis in movable:
            if scale.ends[axis] == 1:
                point, height = _leap(surface, point, height, axis)
            point, height, strides[axis] = _climb(surface, point, height, axis, strides[axis])
    return point


def _best_candidate(surface: Surface, uses_start: bool, movable: int) -> Floats:
    best, height, enough = None, -math.inf, _CANDIDATES_PER_AXIS * (movable + 2) if movable else 1
    for tried in range(1, (max(enough, _MOST_CANDIDATES) if movable else 8) + 1):
        point = _candidate(surface)
        point = surface.scale.with_start(point) if uses_start else point
        if (found := surface.height(point)) > height:
            best, height = point, found
        if best is not None and tried >= enough:
            return best
        if best is None and tried == (_MOST_CANDIDATES // 2 if movable else 2):
            surface.resize(min(20 * LEAST_PARTICLES, most_particles(surface.problem)), 1.0)
    assert surface.failure is not None
    if not movable:
        raise surface.failure
    raise JobError(
        "no_starting_point",
        f"None of {tried} starting points could give rise to the data. Give values in 'start'. "
        f"The last failure: {surface.failure.message}",
    )


def _candidate(surface: Surface) -> Floats:
    """Near the origin, or near the level and spread of an observed column."""
    problem, random, ends = surface.problem, surface.random, surface.scale.ends
    model, name = problem.model, random.choice(problem.model.observed)
    line = problem.series.table[[node.key for node in model.columns_read].index((name, 0))]
    seen = line[: problem.series.steps][~np.isnan(line[: problem.series.steps])]
    with np.errstate(all="ignore"):
        level, spread = (seen.mean(), seen.std()) if len(seen) > 1 else (0.0, 1.0)
        # A positive parameter may be a standard deviation, a variance, a precision or a level.
        sizes = np.log([1, spread, spread**2, spread**-2, abs(level), 1 / abs(level)])
    sizes[~np.isfinite(sizes)] = 0.0
    is_shared = random.random() < 0.5
    chosen = random.choice(sizes[:4]) if is_shared else random.choice(sizes, len(ends))
    anywhere = random.choice([0.0, 0.0, 0.0, level, *sizes[[1, 2, 4]]], len(ends))
    jitter = random.uniform(-2, 2, len(ends))
    unbounded = anywhere * (random.random() < 0.7) + jitter * 10 ** random.uniform(-3, 0)
    return np.choose(ends, [unbounded, chosen + jitter, jitter])


def _leap(surface: Surface, point: Floats, height: float, axis: int) -> tuple[Floats, float]:
    """A rate that is wrong by orders of magnitude often lies on a plateau, which steps miss."""
    origin, farthest = point, surface.scale.farthest
    for distance in np.array([-3, 3, -5, 5, -7, 7]) + surface.random.uniform(-1, 1):
        trial = np.clip(origin + distance * np.eye(len(point))[axis], -farthest, farthest)
        if (found := surface.height(trial)) > height + 4:
            point, height = trial, found
    return point, height


def _climb(
    surface: Surface, point: Floats, height: float, axis: int, stride: float
) -> tuple[Floats, float, float]:
    """Only clear gains are taken, so that it does not wander out along a plateau."""
    unit, scale = np.eye(len(point))[axis], surface.scale
    for _ in range(4):
        for step in (stride, -stride):
            moves = 0
            while moves < 60:
                trial = scale.moved(point, step * unit)
                if not (found := surface.height(trial)) > height + 0.5:
                    break
                point, height, step, moves = trial, found, 2 * step, moves + 1
            if moves:
                return point, height, min(abs(step) / 4, 1.0 if scale.ends[axis] else math.inf)
        stride /= 3
    return point, height, 27 * stride


def axis_widths(surface: Surface, point: Floats, guesses: Floats | None = None) -> Floats:
    """Roughly, each coordinate's standard error were the others known."""
    fallback = np.where(surface.scale.ends > 0, 1.0, np.maximum(1.0, np.abs(point)))
    widths = fallback / 4 if guesses is None else guesses.copy()
    centre, wanted = surface.mean_height(point, surface.noise / 2), max(2.0, 4 * surface.noise)
    for axis, unit in enumerate(np.eye(len(point))):
        reach = widths[axis] * math.sqrt(2 * wanted)
        longest = 3.0 if surface.scale.ends[axis] else 1e12 * fallback[axis]
        widths[axis] = fallback[axis]
        for _ in range(30):
            reach = min(reach, longest)
            sides = surface.height(point + reach * unit) + surface.height(point - reach * unit)
            drop = abs(centre - sides / 2) if sides > -math.inf else math.inf
            if drop < wanted / 2 and reach == longest:
                break
            if drop > wanted / 2:
                widths[axis] = reach / math.sqrt(2 * min(drop, 4 * wanted))
                if drop < 4 * wanted:
                    break
            reach *= min(max(math.sqrt(wanted / max(drop, 1e-9)), 0.15), 5.0)
    return widths
