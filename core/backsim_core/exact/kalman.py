"""Exact filtering and smoothing of a linear Gaussian model, at O(n^3) a row for n states."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field
from scipy.special import ndtri

from backsim_core.errors import JobError
from backsim_core.exact.kalman_pass import Kalman, Moments, operations_per_step, working_bytes
from backsim_core.jobs.method import (
    NOT_A_FLAG,
    Cost,
    Findings,
    Method,
    Options,
    Problem,
    Unit,
    split,
)
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.summaries import by_name, summarise
from backsim_core.language.equations import linear_system
from backsim_core.language.linear import not_linear_gaussian
from backsim_core.language.model import Draw, Model
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.moments import QUANTILES
from backsim_core.numerics.streams import new_stream

_MOST_TRAJECTORIES, _DRAWN_NUMBERS = 1000, 5_000_000


class ExactOptions(Options):
    trajectories: Annotated[int, Field(ge=0, le=10**9), NOT_A_FLAG] | None = Field(
        None,
        description="For `smooth`: exact draws of the whole path, in the arrays. The summaries "
        "do not depend on them. By default 1,000, or fewer for a long series.",
    )
    summarize: bool = Field(True, description="False gives the log-likelihood without the states.")


def resolve_exact(problem: Problem[Any]) -> Any:
    options = problem.options
    if problem.task != "smooth":
        if options.trajectories:
            raise JobError("invalid_job", "'trajectories' belongs to the task 'smooth'.")
        return options
    if options.trajectories is not None:
        return options
    affordable = _DRAWN_NUMBERS // (problem.series.steps * problem.model.carried)
    return options.model_copy(update={"trajectories": max(1, min(_MOST_TRAJECTORIES, affordable))})


def exact_findings(problem: Problem[Any], outputs: list[Arrays]) -> Findings:
    """From the log-likelihood by step, and any `statistics` and `paths`."""
    [output], series, states = outputs, problem.series, problem.model.states
    rows = slice(series.first_step, None)
    fields: dict[str, Any] = {
        "log_likelihood": float(output["log_likelihoods"].sum()),
        "diagnostics": {"log_likelihood": output["log_likelihoods"][rows].tolist()},
    }
    if "statistics" in output:
        fields["states"] = summarise(states, output["statistics"][rows], series)
    if "paths" not in output:
        return Findings(fields)
    return Findings(fields, by_name("states", states, output["paths"][:, rows].transpose(0, 2, 1)))


class KalmanOptions(ExactOptions):
    """Exact states and log-likelihood for a linear Gaussian model."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"name": "kalman"}]})
    name: Literal["kalman"] = "kalman"


def normal_statistics(moments: Moments, states: int) -> Floats:
    """By step and state, as `summarise` takes them."""
    means, variances = (part[:, :states, None] for part in moments)
    with np.errstate(all="ignore"):
        quantiles = means + np.sqrt(variances) * ndtri(QUANTILES)
    return np.concatenate([means, variances, quantiles], axis=-1)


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
            output["statistics"] = normal_statistics(kalman.smoothed(), states)
        if options.trajectories:
            kalman.report = lambda share: budget.report((2 + share) / 3)
            paths = kalman.draw_paths(new_stream(problem.seed), options.trajectories)
            output["paths"] = paths[:states]
    elif options.summarize:
        output["statistics"] = normal_statistics(kalman.filtered(), states)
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
