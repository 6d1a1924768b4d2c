"""What the exact filters and smoothers share: their options and the shape of their results."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from backsim_core.errors import JobError
from backsim_core.jobs.method import (
    NOT_A_FLAG,
    Findings,
    Options,
    Problem,
)
from backsim_core.jobs.protocol import Arrays
from backsim_core.jobs.summaries import by_name, summarise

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
    paths = output["paths"][:, rows]
    if not np.isfinite(paths).all():
        summarise(states, paths.transpose(1, 0, 2), series)  # Raises, naming the state and row.
    return Findings(fields, by_name("states", states, paths.transpose(0, 2, 1)))
