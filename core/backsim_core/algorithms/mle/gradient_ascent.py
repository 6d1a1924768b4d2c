"""Gradient ascent with the score from Fisher's identity (Schön et al., 2015, Algorithm 6).

The score is scaled by the complete information. That is at least the observed information, so a
whole step is safe and no size need be chosen. Momentum makes up for its being short where much
information is missing.
"""

from collections.abc import Iterator

from backsim_core.algorithms.mle.surface import ParticleSurface, Smoother
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays

_MOMENTUM = 0.75


def gradient_ascent(
    surface: ParticleSurface,
    point: Point,
    saved: Arrays,
    iterations: range,
    particles: int,
    trajectories: int,
) -> Iterator[Floats]:
    complete, smoother = surface.complete, Smoother(surface, particles)
    for iteration in iterations:
        paths = smoother.draw(point, trajectories)
        scaled_score = complete.maximum(point, paths, most_steps=1) - point
        step = (1 + iteration / 50) ** (-2 / 3) * scaled_score
        if "step" in saved:
            before, (log_density, gradient, _) = saved["step"], complete.expansion(point, paths)
            pushed = step + _MOMENTUM * before
            # Momentum is dropped when it would run far downhill, or out of the model.
            allowed = log_density - 2 * len(point) - 2 * max(0.0, float(gradient @ before))
            if complete.log_density(surface.scale.moved(point, pushed), paths) > allowed:
                step = pushed
        moved = surface.scale.moved(point, step)
        saved["step"], point = moved - point, moved
        yield point
