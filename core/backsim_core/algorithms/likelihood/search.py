"""The search for a place to start, which samplers and fits share."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from backsim_core.algorithms.problem import Problem
from backsim_core.errors import JobError
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.shapes import Point

MOST_CANDIDATES = 200
_TRIES_AT_ONE_POINT = 16
"""A particle filter can lose every particle by chance, so even a given start gets several."""


def movable_axes(problem: Problem) -> list[int]:
    """Those of the free parameters for which the job gives no `start`."""
    return [axis for axis, name in enumerate(problem.free) if name not in problem.start]


class Search:
    """Keeps the best `point` so far, and the log density there as its `value`."""

    def __init__(
        self,
        log_density: Callable[[Floats], float],
        last_failure: Callable[[], JobError | None],
        movable: list[int],
    ) -> None:
        self.log_density, self._last_failure, self.movable = log_density, last_failure, movable
        self.point: Floats = np.zeros(0)
        self.value = -math.inf

    def scatter(self, candidates: Iterator[Floats], enough: int) -> None:
        """Keep the best of `enough` candidates, or of more if none of those is possible."""
        enough, most = (
            (enough, max(enough, MOST_CANDIDATES)) if self.movable else (1, _TRIES_AT_ONE_POINT)
        )
        for tried in range(1, most + 1):
            self.consider(next(candidates), self.value)
            if self.value > -math.inf and tried >= enough:
                return
        failure = self._last_failure()
        if failure and not self.movable:
            raise failure
        cause = failure.message if failure else "The prior rules them all out."
        raise JobError(
            "no_starting_point",
            f"None of {most} starting points could give rise to the data. Give values in "
            f"'start'. The last failure: {cause}",
        )

    def consider(self, point: Point, floor: float) -> bool:
        """Keep `point` if the log density there is above `floor`."""
        value = self.log_density(point)
        if value > floor:
            self.keep(point, value)
        return value > floor

    def keep(self, point: Point, value: float) -> None:
        """`point` is the last one evaluated."""
        self.point, self.value = point, value
