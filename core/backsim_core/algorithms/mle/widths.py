"""The width of the likelihood along each axis, found with no derivatives."""

import math

import numpy as np

from backsim_core.algorithms.mle.surface import Surface
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point


def axis_widths(surface: Surface, point: Point, guesses: Point | None = None) -> Floats:
    """Roughly, each coordinate's standard error were the others known."""
    fallback = np.where(surface.scale.ends > 0, 1.0, np.maximum(1.0, np.abs(point)))
    widths = fallback / 4 if guesses is None else guesses.copy()
    centre, wanted = (
        surface.mean_log_likelihood(point, surface.noise / 2),
        max(2.0, 4 * surface.noise),
    )
    for axis, unit in enumerate(np.eye(len(point))):
        reach = widths[axis] * math.sqrt(2 * wanted)
        longest = 3.0 if surface.scale.ends[axis] else 1e12 * fallback[axis]
        widths[axis] = fallback[axis]
        for _ in range(30):
            reach = min(reach, longest)
            sides = surface.log_likelihood(point + reach * unit) + surface.log_likelihood(
                point - reach * unit
            )
            drop = abs(centre - sides / 2) if sides > -math.inf else math.inf
            if drop < wanted / 2 and reach == longest:
                break
            if drop > wanted / 2:
                widths[axis] = reach / math.sqrt(2 * min(drop, 4 * wanted))
                if drop < 4 * wanted:
                    break
            reach *= min(max(math.sqrt(wanted / max(drop, 1e-9)), 0.15), 5.0)
    return widths
