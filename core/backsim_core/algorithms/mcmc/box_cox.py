"""A change of scale for each axis, under which skewed draws look normal (Box and Cox, 1964).

The logarithm of an sd that may be zero has a long tail, and two such sds that trade off lie along
an L. A walk crosses neither well. Transforming the axes back towards the sds themselves mends both.
"""

from typing import Annotated, NamedTuple

import numpy as np

from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point

# Powers, for an axis whose draws have sd 1. None is quite zero, so that one formula serves.
_POWERS = np.array([1e-6, *(sign * size / 10 for size in range(1, 13) for sign in (1, -1))])
_POWER_SD = 0.3


class BoxCox(NamedTuple):
    """Takes u to (exp(power (u - origin)) - 1) / power, which has slope 1 at the origin."""

    origin: Floats
    power: Floats

    @classmethod
    def identity(cls, size: int) -> "BoxCox":
        return cls(np.zeros(size), np.full(size, 1e-100))

    @classmethod
    def fitted(cls, points: Annotated[Floats, "... coordinate"], worth: float) -> "BoxCox":
        """The likeliest powers, if `points` are `worth` so many independent draws."""
        origin, sd = points.mean(axis=0), points.std(axis=0)
        if not np.ptp(points, axis=0).all():  # rounding gives even equal points a spread
            return cls.identity(len(origin))
        standard = np.clip((points - origin) / sd, -50, 50)
        # The Jacobians of centred points cancel, which leaves the variance alone to judge by.
        misfit = [
            worth * np.log((np.expm1(power * standard) / power).var(axis=0))
            + (power / _POWER_SD) ** 2
            for power in _POWERS
        ]
        return cls(origin, _POWERS[np.argmin(misfit, axis=0)] / sd)

    def apply(self, points: Annotated[Floats, "... coordinate"]) -> Floats:
        return np.expm1(self.power * (points - self.origin)) / self.power

    def invert(self, transformed: Point) -> Floats | None:
        """None where no point is taken there."""
        scaled = self.power * transformed
        return self.origin + np.log1p(scaled) / self.power if (scaled > -1).all() else None

    def log_jacobian(self, point: Point) -> float:
        return float(self.power @ (point - self.origin))
