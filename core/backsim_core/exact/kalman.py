"""Exact filtering and smoothing of a linear Gaussian model, at O(n^3) a row for n states."""

from typing import Literal

import numpy as np
from pydantic import ConfigDict

from backsim_core.exact.kalman_pass import Kalman, Moments, operations_per_step, working_bytes
from backsim_core.exact.options import ExactOptions, exact_findings, resolve_exact
from backsim_core.jobs.method import (
    Cost,
    Method,
    Problem,
    Unit,
    split,
)
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.summaries import normal_statistics
from backsim_core.language.equations import linear_system
from backsim_core.language.linear import not_linear_gaussian
from backsim_core.language.model import Draw, Model
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.streams import new_stream


class KalmanOptions(ExactOptions):
    """Exact states and log-likelihood for a linear Gaussian model."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"name": "kalman"}]})
    name: Literal["kalman"] = "kalman"


def state_statistics(moments: Moments, states: int) -> Floats:
    """By step and state, as `summarise` takes them."""
    return normal_statistics(*(part[:, :states] for part in moments))


def plain_observations(model: Model) -> list[Draw]:
    """The others may have no noise of their own, since the states lend them theirs."""
    return [draw for draw in linear_system(model).later.plain if draw in model.observation.draws]


def _cost(problem: Problem[KalmanOptions]) -> Cost:
    steps, count = problem.series.steps, problem.options.trajectories or 0
    drawn = steps * problem.model.carried * count
    memory = working_bytes(problem, keeps=problem.task == "smooth") + 24 * drawn
    return Cost(memory, steps * operations_per_step(problem) / 10 + drawn, "'trajectories'")


def _advance(
    problem: Problem[KalmanOptions], unit: Unit, state: Arrays | None, budget: Budget
) -> Slice:
    options, states = problem.options, len(problem.model.states)
    kalman, output = Kalman(problem, report=budget.report), {}
    if problem.task == "smooth":
        kalman.report = lambda share: budget.report(share / 3)
        kalman.filter()
        if options.summarize:
            kalman.report = lambda share: budget.report((1 + share) / 3)
            output["statistics"] = state_statistics(kalman.smoothed(), states)
        if options.trajectories:
            kalman.report = lambda share: budget.report((2 + share) / 3)
            paths = kalman.draw_paths(new_stream(problem.seed), options.trajectories)
            output["paths"] = paths[:states]
    elif options.summarize:
        output["statistics"] = state_statistics(kalman.filtered(), states)
    elif not np.isfinite(kalman.log_likelihood()):
        raise kalman.failure()
    return Slice(None, {**output, "log_likelihoods": kalman.log_likelihoods}, 1.0)


METHOD = Method(
    KalmanOptions,
    ["filter", "smooth"],
    _cost,
    lambda problem: split(1, 1),
    _advance,
    exact_findings,
    resolve=resolve_exact,
    obstacle=not_linear_gaussian,
    weighs=plain_observations,
)
