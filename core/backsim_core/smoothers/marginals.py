"""The method behind every smoother that reweighs the filter's particles, for p(x_t | y_1..T).

Each row's weights need the next one's, so a unit is a whole replicate. It has no checkpoint.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from backsim_core.filters.options import ForwardOptions, resolve_forward
from backsim_core.jobs.method import Cost, Findings, Method, Problem, Unit, split
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.result import JobWarning
from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.ir import WIDTH
from backsim_core.numerics.moments import STATISTICS, Histogram, describe
from backsim_core.smoothers import common

ESS, DISTINCT, FIRST_STATISTIC = range(3)
"""The columns of a replicate's `marginals`, which are by step."""


class MarginalOptions(ForwardOptions):
    """A subclass says how one replicate is run, and at what cost."""

    replicates: common.Replicates = Field(1, description="Independent runs, pooled.")
    collapse_remedy: ClassVar[str] = "Use more particles."

    def smooth(
        self, problem: Problem[Any], replicate: int, report: Callable[[float], None]
    ) -> Arrays:
        """The `filter_output` and `marginals`, and perhaps an `acceptance_rate`."""
        raise NotImplementedError

    def replicate_cost(self, problem: Problem[Any]) -> Cost:
        raise NotImplementedError

    def own_warnings(self) -> list[JobWarning]:
        return []


def marginal_method(options: type[MarginalOptions], needs_density: bool = True) -> Method[Any]:
    method = Method(options, ["smooth"], _cost, _plan, _advance, _combine, resolve_forward)
    return common.needing_density(method) if needs_density else method


def new_marginals(problem: Problem[Any]) -> Floats:
    columns = FIRST_STATISTIC + STATISTICS * len(problem.model.states)
    return np.zeros((problem.series.steps, columns))


@compiled
def record(particles: Floats, weights: Floats, count: int, space: Histogram, out: Floats) -> None:
    """Write one step's line of the marginals. The weights' padding must be zero."""
    sums, squares, distinct = lanes.spread(0.0), lanes.spread(0.0), lanes.spread(0.0)
    for start in range(0, count, WIDTH):
        weight = lanes.load(weights, start)
        sums += weight
        squares += weight * weight
        distinct += lanes.where(weight > 0.0, 1.0, 0.0)
    total = lanes.total(sums)
    out[DISTINCT] = lanes.total(distinct)
    out[ESS] = min(total * total / lanes.total(squares), out[DISTINCT])
    for state in range((len(out) - FIRST_STATISTIC) // STATISTICS):
        statistics = out[FIRST_STATISTIC + state * STATISTICS :]
        describe(particles[state], weights, count, total, space, statistics)


def _plan(problem: Problem[MarginalOptions]) -> list[Unit]:
    return split(problem.options.replicates, problem.options.replicates)


def _cost(problem: Problem[MarginalOptions]) -> Cost:
    replicates, one = problem.options.replicates, problem.options.replicate_cost(problem)
    combined = replicates * problem.series.steps * 120 * (len(problem.model.states) + 1)
    return Cost(max(one.memory_bytes, combined), replicates * one.work, one.remedy)


def _advance(
    problem: Problem[MarginalOptions], unit: Unit, state: Arrays | None, budget: Budget
) -> Slice:
    return Slice(None, problem.options.smooth(problem, unit.serial, budget.report), 1.0)


def _combine(problem: Problem[MarginalOptions], outputs: list[Arrays]) -> Findings:
    options, series = problem.options, problem.series
    marginals = np.array([output["marginals"][series.first_step :] for output in outputs])
    runs = marginals[:, :, FIRST_STATISTIC:].reshape(len(outputs), series.rows, -1, STATISTICS)
    # The moments are those of the replicates' mixture; the quantiles are averaged.
    with np.errstate(all="ignore"):
        statistics = runs.mean(axis=0)
        statistics[..., 1] += runs[..., 0].var(axis=0)
    ess = len(outputs) / (1 / marginals[:, :, ESS]).mean(axis=0)
    diagnostics = common.diversity(marginals[:, :, DISTINCT].sum(axis=0), ess)
    if "acceptance_rate" in outputs[0]:
        diagnostics["acceptance_rate"] = float(np.mean([run["acceptance_rate"] for run in outputs]))
    found = common.smoothed_findings(problem, outputs, statistics, diagnostics, runs[..., 0])
    found.warnings += common.collapsed_paths(
        problem, ess, options.particles, options.collapse_remedy
    )
    found.warnings += options.own_warnings()
    return found
