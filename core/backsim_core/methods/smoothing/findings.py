"""What the results of all particle smoothers share."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.replicates import (
    errors_of_means,
    log_mean_likelihood,
    replicate_weights,
)
from backsim_core.methods.filtering.diagnostics import (
    COLLAPSED_ESS,
    collapse_warnings,
    replicate_warnings,
)
from backsim_core.methods.method import Count, Findings, Method
from backsim_core.methods.summaries import states_and_outputs
from backsim_core.model.model import Draw, Model
from backsim_core.model.structure import no_transition_density, transition_and_observation_factors
from backsim_core.numerics.arrays import Floats
from backsim_core.protocol.checkpoints import Arrays
from backsim_core.protocol.result import JobWarning

Replicates = Annotated[Count, Field(le=256)]


def pass_weights(
    passes: list[Arrays], ahead: float = math.inf
) -> Annotated[Floats, "replicate step"]:
    """`passes` holds the `filter_output` of each forward pass."""
    return replicate_weights(np.array([output["log_likelihoods"] for output in passes]), ahead)


def smoothed_findings(
    problem: Problem,
    passes: list[Arrays],
    weights: Annotated[Floats, "replicate step"],
    means: Annotated[Floats, "replicate row name"],
    statistics: Annotated[Floats, "row name statistic"],
    remedy: str,
) -> Findings:
    """The names are the states and then the outputs."""
    series, ess = problem.series, np.mean([output["ess"] for output in passes], axis=0)
    errors = errors_of_means(means, weights[:, series.first_step :])
    so_far = np.array([output["log_likelihoods"] for output in passes])
    fields = {
        **log_mean_likelihood(so_far[:, -1], so_far),
        **states_and_outputs(problem, statistics, errors),
        "diagnostics": {"ess": ess[series.first_step :].tolist()},
    }
    warnings = collapse_warnings(problem, ess, remedy) or replicate_warnings(
        problem, weights, remedy
    )
    return Findings(fields, {}, warnings)


def diversity(distinct: Annotated[Floats, "row"], ess: Annotated[Floats, "row"]) -> dict[str, Any]:
    return {"distinct_particles": distinct.astype(int).tolist(), "smoothing_ess": ess.tolist()}


def collapsed_paths(
    problem: Problem, ess: Annotated[Floats, "row"], draws: int, remedy: str
) -> list[JobWarning]:
    """`ess` is by row. A handful of `draws` cannot show that more would have been alike."""
    least = min(COLLAPSED_ESS, draws / 3)
    rows, worst = np.count_nonzero(ess < least), int(np.argmin(ess))
    if not rows:
        return []
    message = (
        f"The smoothed states rest on fewer than {least:.3g} particles at {rows} row(s), and on "
        f"{ess[worst]:.1f} at {problem.series.place(worst + problem.series.first_step)}, so their "
        f"means may be far off and their spread too small. {remedy}"
    )
    return [JobWarning(code="collapsed_paths", message=message)]


class NeedsTransitionDensity(Method):
    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        return no_transition_density(model)

    def required_densities(self, model: Model) -> Sequence[Draw]:
        return transition_and_observation_factors(model)
