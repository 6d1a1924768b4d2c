"""Particle smoother EM (Lindsten and Schön, 2013, Algorithm 10).

Its bias goes only as the numbers of particles and trajectories grow, so they do.
"""

import math
from collections.abc import Iterator

from backsim_core.algorithms.mle.complete_data import MStep
from backsim_core.algorithms.mle.surface import ParticleSurface, Smoother, most_paths
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays


def growth(iteration: int) -> float:
    return 1 + (iteration - 1) / 25


def psem(
    surface: ParticleSurface,
    point: Point,
    saved: Arrays,
    iterations: range,
    particles: int,
    trajectories: int,
) -> Iterator[Floats]:
    maximise = MStep(surface.complete, saved)
    for iteration in iterations:
        # 1. E-step: trajectories from a backward simulator stand for the smoothing distribution.
        count = math.ceil(trajectories * growth(iteration))
        count = min(count, max(trajectories, most_paths(surface.problem)))
        paths = Smoother(surface, math.ceil(particles * growth(iteration))).draw(point, count)
        # 2. M-step: maximise the mean of their log densities.
        point = maximise(point, paths)
        yield point
