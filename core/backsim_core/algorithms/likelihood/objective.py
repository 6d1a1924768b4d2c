"""The likelihood and the posterior density as functions of the unconstrained coordinates."""

import math
from functools import lru_cache

from backsim_core.algorithms.likelihood.likelihood import Likelihood
from backsim_core.algorithms.problem import Problem
from backsim_core.codegen.kernel import Kernel, compile_kernel
from backsim_core.codegen.sources import shared
from backsim_core.errors import JobError
from backsim_core.model.model import Model
from backsim_core.model.unconstrained import constrained, coordinates
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.shapes import ParameterBlock, Point
from backsim_core.numerics.streams import Stream
from backsim_core.protocol.budget import Budget


@lru_cache(maxsize=64)
def prior_kernel(model: Model, free: tuple[str, ...]) -> Kernel:
    """Writes the parameters, then the log prior. Reads the coordinates and the fixed values."""
    values, log_prior = constrained(model, free)
    return compile_kernel(
        [*values, log_prior], shared(coordinates(free)), shared(model.parameter_leaves)
    )


def centre_angles(problem: Problem, fixed: ParameterBlock, point: Point) -> None:
    """Keep each angle within half a turn of `point`, for a `prior_kernel` that reads `fixed`."""
    for name, centre in zip(problem.free, point, strict=True):
        fixed[problem.model.parameters.index(name), 0] = centre


class Transform:
    """Writes the `parameters` that a point stands for."""

    def __init__(self, problem: Problem, parameters: ParameterBlock) -> None:
        self._point, self._parameters = workspace(len(problem.free), 1), parameters
        kernel = prior_kernel(problem.model, problem.free)
        self.fixed = problem.parameter_block()
        self._write = kernel.bind(1, parameters, self._point, self.fixed)

    def move_to(self, point: Point) -> float:
        """Write the parameters at these coordinates, and return their log prior density."""
        self._point[:, 0] = point
        self._write()
        log_prior = float(self._parameters[-1, 0])
        return log_prior if log_prior < math.inf else -math.inf


class Objective:
    """What samplers and optimisers evaluate. Where it is zero or undefined, its log is -inf."""

    def __init__(self, problem: Problem, likelihood: Likelihood, stream: Stream) -> None:
        self.problem, self.likelihood, self.stream = problem, likelihood, stream
        self.transform = Transform(problem, likelihood.parameters)
        self.failure: JobError | None = None
        """Why the likelihood last failed."""

    def log_likelihood(self, point: Point, budget: Budget) -> float:
        self.transform.move_to(point)
        return self._evaluate(budget)

    def log_posterior(self, point: Point, budget: Budget) -> float:
        """Up to a constant, and with the Jacobian of the transform."""
        log_prior = self.transform.move_to(point)
        return log_prior + self._evaluate(budget) if log_prior > -math.inf else log_prior

    def _evaluate(self, budget: Budget) -> float:
        try:
            return self.likelihood.evaluate(self.stream, budget)
        except JobError as error:
            self.failure = error
            return -math.inf
