"""Maximum likelihood in a linear Gaussian model, where the Kalman filter makes it exact."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import optimize

from backsim_core.exact.kalman_pass import JointMoments, Kalman
from backsim_core.fitting.complete_data import MStep
from backsim_core.fitting.options import FitOptions
from backsim_core.fitting.path_sums import Paths
from backsim_core.fitting.regularity import no_complete_data
from backsim_core.fitting.search import axis_widths
from backsim_core.fitting.surface import Surface
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.smoothers.common import example


class KalmanMl(FitOptions):
    """Exact maximum likelihood for a linear Gaussian model, by a quasi-Newton method."""

    model_config = example(name="kalman_ml")
    name: Literal["kalman_ml"] = "kalman_ml"
    first_stage: ClassVar[int] = 50

    def climb(
        self, surface: Surface, point: Floats, memory: Arrays, numbers: range
    ) -> Iterator[Floats]:
        """Schön et al. (2015, section 3.1), by BFGS in units of the likelihood's widths."""
        widths, top = axis_widths(surface, point), surface.height(point)
        farthest, iterates = surface.scale.farthest, []

        def placed(offset: Floats) -> Floats:
            return np.clip(point + widths * offset, -farthest, farthest)

        def depth(offset: Floats) -> float:
            # The line search needs a finite number where the model is undefined.
            return min(top - surface.height(placed(offset)), 1e10)

        def gradient(offset: Floats) -> Floats:
            steps = 1e-4 * np.eye(len(offset))
            return np.array([depth(offset + step) - depth(offset - step) for step in steps]) / 2e-4

        optimize.minimize(
            depth,
            np.zeros(len(point)),
            jac=gradient,
            method="BFGS",
            callback=lambda offset: iterates.append(placed(offset)),
            options={"maxiter": len(numbers), "gtol": 1e-4},
        )
        yield from iterates


class KalmanEm(FitOptions):
    """Exact maximum likelihood for a linear Gaussian model, by EM on the Kalman smoother."""

    model_config = example(name="kalman_em")
    name: Literal["kalman_em"] = "kalman_em"
    first_stage: ClassVar[int] = 20

    @classmethod
    def unsuited(cls, problem: Problem[Any]) -> str | None:
        return no_complete_data(problem)

    def climb(
        self, surface: Surface, point: Floats, memory: Arrays, numbers: range
    ) -> Iterator[Floats]:
        """Schön et al. (2015, section 4.1). No iteration lowers the likelihood."""
        maximise, height = MStep(surface.complete, memory), -math.inf
        kalman = Kalman(surface.problem, True, lambda share: surface.budget.check())
        writer = surface.scale.writer(kalman.parameters)
        for _ in numbers:
            writer.move_to(point)
            before, height = height, kalman.filter()
            if height - before < 1e-10:
                return
            paths = sigma_points(surface.problem, kalman.joint_moments())
            point = maximise(point, paths)
            yield point


def sigma_points(problem: Problem[Any], moments: JointMoments) -> Paths:
    """Points with each step's mean and covariance, over which a quadratic averages exactly."""
    steps, _, shocks = moments.roots.shape
    shape = 2 * shocks, problem.model.slot_count, problem.series.table.shape[1]
    lines = {"current": workspace(*shape), "previous": workspace(*shape)}
    for place, variable in enumerate(moments.variables):
        offsets = math.sqrt(shocks) * moments.roots[:, place].T
        points = moments.means[:, place] + np.concatenate([offsets, -offsets])
        lines[variable.op][:, variable.key, :steps] = points
    return Paths(lines["current"], lines["previous"], 0)
