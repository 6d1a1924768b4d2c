"""What the results of all particle smoothers share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field

from backsim_core.filters.failures import collapse_warnings
from backsim_core.filters.forward_loop import ESS
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.jobs.method import Count, Findings, Method, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.jobs.result import JobWarning
from backsim_core.jobs.summaries import errors_of_means, log_mean_likelihood, summarise
from backsim_core.language.structure import linking_and_observed_draws, no_transition_density
from backsim_core.numerics.arrays import Floats

FORWARD, BACKWARD, PILOT = range(3)
"""The uses of a job's seed."""
Replicates = Annotated[Count, Field(le=256)]
_COLLAPSED_ESS = 10


def example(**options: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [options]})


def needing_density(method: Method[Any]) -> Method[Any]:
    return replace(method, obstacle=no_transition_density, weighs=linking_and_observed_draws)


def filter_output(forward: ForwardPass) -> Arrays:
    return {"ess": forward.cloud.records[:, ESS], "estimate": np.array([forward.log_likelihood])}


def smoothed_findings(
    problem: Problem[Any],
    passes: list[Arrays],
    statistics: Floats,
    diagnostics: dict[str, Any],
    means: Sequence[Floats] | Floats,
) -> Findings:
    """`passes` holds the `filter_output` of each forward pass, and `means` its states' means."""
    series = problem.series
    ess = np.mean([output["ess"] for output in passes], axis=0)
    fields = {
        **log_mean_likelihood(np.concatenate([output["estimate"] for output in passes])),
        "states": summarise(problem.model.states, statistics, series, errors_of_means(means)),
        "diagnostics": {"ess": ess[series.first_step :].tolist(), **diagnostics},
    }
    return Findings(fields, {}, collapse_warnings(problem, ess))


def diversity(distinct: Floats, ess: Floats) -> dict[str, Any]:
    return {"distinct_particles": distinct.astype(int).tolist(), "smoothing_ess": ess.tolist()}


def collapsed_paths(
    problem: Problem[Any], ess: Floats, draws: int, remedy: str
) -> list[JobWarning]:
    """`ess` is by row. A handful of `draws` cannot show that more would have been alike."""
    least = min(_COLLAPSED_ESS, draws / 3)
    rows, worst = np.count_nonzero(ess < least), int(np.argmin(ess))
    if not rows:
        return []
    message = (
        f"The smoothed states rest on fewer than {least:.3g} particles at {rows} row(s), and on "
        f"{ess[worst]:.1f} at {problem.series.place(worst + problem.series.first_step)}, so their "
        f"means may be far off and their spread too small. {remedy}"
    )
    return [JobWarning(code="collapsed_paths", message=message)]
