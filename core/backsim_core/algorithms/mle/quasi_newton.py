"""Direct maximisation of an exact likelihood (Schön et al., 2015, section 3.1)."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from backsim_core.algorithms.mle.surface import Surface
from backsim_core.algorithms.mle.widths import axis_widths
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point


def bfgs(surface: Surface, point: Point, iterations: int) -> Iterator[Floats]:
    """In units of the likelihood's widths, with gradients by central differences."""
    widths, top = axis_widths(surface, point), surface.log_likelihood(point)
    farthest, iterates = surface.scale.farthest, []

    def placed(offset: Point) -> Floats:
        return np.clip(point + widths * offset, -farthest, farthest)

    def loss(offset: Point) -> float:
        # The line search needs a finite number where the model is undefined.
        return min(top - surface.log_likelihood(placed(offset)), 1e10)

    def gradient(offset: Point) -> Floats:
        steps = 1e-4 * np.eye(len(offset))
        return np.array([loss(offset + step) - loss(offset - step) for step in steps]) / 2e-4

    optimize.minimize(
        loss,
        np.zeros(len(point)),
        jac=gradient,
        method="BFGS",
        callback=lambda offset: iterates.append(placed(offset)),
        options={"maxiter": iterations, "gtol": 1e-4},
    )
    yield from iterates
