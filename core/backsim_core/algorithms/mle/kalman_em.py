"""EM on the Kalman smoother (Schön et al., 2015, section 4.1). No step lowers the likelihood."""

import math
from collections.abc import Iterator

import numpy as np

from backsim_core.algorithms.kalman.kalman import JointMoments, Kalman
from backsim_core.algorithms.mle.complete_data import MStep
from backsim_core.algorithms.mle.path_sums import Paths
from backsim_core.algorithms.mle.surface import Surface
from backsim_core.algorithms.problem import Problem
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.shapes import Point
from backsim_core.protocol.checkpoints import Arrays


def kalman_em(surface: Surface, point: Point, saved: Arrays, iterations: int) -> Iterator[Floats]:
    maximise, log_likelihood = MStep(surface.complete, saved), -math.inf
    kalman = Kalman(surface.problem, True, lambda share: surface.budget.check())
    transform = surface.scale.transform(kalman.parameters)
    for _ in range(iterations):
        # 1. E-step: the smoother's moments, as points over which to average.
        transform.move_to(point)
        before, log_likelihood = log_likelihood, kalman.filter()
        kalman.require_identified("kalman_em", "kalman_ml")
        if log_likelihood - before < 1e-10:
            return
        paths = sigma_points(surface.problem, kalman.joint_moments())
        # 2. M-step.
        point = maximise(point, paths)
        yield point


def sigma_points(problem: Problem, moments: JointMoments) -> Paths:
    """Points with each step's mean and covariance, over which a quadratic averages exactly."""
    steps, _, shocks = moments.roots.shape
    shape = 2 * shocks, problem.model.slot_count, problem.series.table.shape[1]
    lines = {"current": workspace(*shape), "previous": workspace(*shape)}
    for place, variable in enumerate(moments.variables):
        offsets = math.sqrt(shocks) * moments.roots[:, place].T
        points = moments.means[:, place] + np.concatenate([offsets, -offsets])
        lines[variable.op][:, variable.key, :steps] = points
    return Paths(lines["current"], lines["previous"], 0)
