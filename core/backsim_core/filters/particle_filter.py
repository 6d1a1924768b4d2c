"""The particle filter, targeting p(x_t | y_1..t) at O(N) a row.

Its estimate of the likelihood is unbiased at any ESS threshold. It keeps two steps of particles.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import ConfigDict, Field

from backsim_core.filters.failures import collapse_warnings
from backsim_core.filters.forward_loop import ESS, FIRST_STATISTIC, LOG_LIKELIHOOD, RESAMPLED
from backsim_core.filters.forward_pass import working_bytes
from backsim_core.filters.options import UNIT_WORK, ForwardOptions, forward_pass, resolve_forward
from backsim_core.jobs.method import (
    Cost,
    Count,
    Findings,
    Method,
    Problem,
    Unit,
    split,
)
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.summaries import log_mean_likelihood, summarise
from backsim_core.numerics.arrays import Floats, padded
from backsim_core.numerics.moments import STATISTICS
from backsim_core.numerics.streams import new_stream

_MOST_UNITS = 32


class ParticleFilter(ForwardOptions):
    """Filtered states and the log-likelihood."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"name": "particle_filter", "particles": 50000, "replicates": 8}]
        }
    )
    name: Literal["particle_filter"] = "particle_filter"
    replicates: Annotated[Count, Field(le=10**7)] = Field(
        1, description="Independent runs, pooled. Two or more give log_likelihood_se."
    )
    summarize: bool = Field(True, description="False gives the log-likelihood without the states.")


def _work(problem: Problem[ParticleFilter]) -> int:
    return padded(problem.options.particles) * problem.series.steps * problem.options.replicates


def _cost(problem: Problem[ParticleFilter]) -> Cost:
    memory = working_bytes(problem, problem.options.particles, 3) + 50 * problem.options.replicates
    pools = len(_plan(problem)) * problem.series.steps * 50 * (len(problem.model.states) + 1)
    return Cost(memory + pools, _work(problem), "'particles' or 'replicates'")


def _plan(problem: Problem[ParticleFilter]) -> list[Unit]:
    return split(problem.options.replicates, min(_work(problem) // UNIT_WORK, _MOST_UNITS))


def _advance(
    problem: Problem[ParticleFilter], unit: Unit, state: Arrays | None, budget: Budget
) -> Slice:
    options = problem.options
    forward = forward_pass(problem, summarises=options.summarize)
    records, estimates = forward.cloud.records, []
    done, pool = (int(state["done"]), state["pool"]) if state else (0, records[:0])
    stream, step = forward.restore(state) if state else (new_stream(problem.seed, unit.items[0]), 0)
    if state:
        records[:step] = state["records"]
    while True:
        for step in forward.run(stream, step):  # noqa: B020
            budget.report((done + step / forward.steps) / len(unit.items))
            if budget.spent():
                break
        if step == forward.steps:
            estimates.append(forward.log_likelihood)
            pool = _pooled(pool, done, _as_pool(records), 1) if done else _as_pool(records)
            done += 1
            if done == len(unit.items):
                return Slice(None, {"estimates": np.array(estimates), "pool": pool}, 1.0)
            stream, step = new_stream(problem.seed, unit.items[done]), 0
        if budget.spent():
            state = {"done": np.array(done), "pool": pool, "records": records[:step]}
            state |= forward.checkpoint(stream, step)
            progress = (done + step / forward.steps) / len(unit.items)
            return Slice(state, {"estimates": np.array(estimates)}, progress)


def _as_pool(records: Floats) -> Floats:
    """The records, and then the variance between the pooled runs' means of each state."""
    return np.hstack([records, np.zeros((len(records), _states_in(records.shape[1], STATISTICS)))])


def _states_in(width: int, columns_each: int) -> int:
    return (width - FIRST_STATISTIC) // columns_each


def _pooled(first: Floats, first_runs: int, second: Floats, second_runs: int) -> Floats:
    share = second_runs / (first_runs + second_runs)
    end = first.shape[1] - _states_in(first.shape[1], STATISTICS + 1)
    with np.errstate(all="ignore"):
        gap = second - first
        pool = first + share * gap
        pool[:, end:] += share * (1 - share) * gap[:, FIRST_STATISTIC:end:STATISTICS] ** 2
    pool[:, LOG_LIKELIHOOD] = np.logaddexp(
        first[:, LOG_LIKELIHOOD] + np.log1p(-share), second[:, LOG_LIKELIHOOD] + np.log(share)
    )
    return pool


def _combine(problem: Problem[ParticleFilter], outputs: list[Arrays]) -> Findings:
    pool, runs = outputs[0]["pool"], len(outputs[0]["estimates"])
    for output in outputs[1:]:
        pool = _pooled(pool, runs, output["pool"], len(output["estimates"]))
        runs += len(output["estimates"])
    estimates = np.concatenate([output["estimates"] for output in outputs])
    rows = pool[problem.series.first_step :]
    diagnostics = {
        "ess": rows[:, ESS].tolist(),
        "log_likelihood": np.diff(rows[:, LOG_LIKELIHOOD], prepend=0.0).tolist(),
        "resampling_rate": float(pool[1:, RESAMPLED].sum() / max(1, len(pool) - 1)),
    }
    fields = {**log_mean_likelihood(estimates), "diagnostics": diagnostics}
    if problem.options.summarize:
        names = problem.model.states
        statistics = (
            rows[:, FIRST_STATISTIC : -len(names)].reshape(len(rows), -1, STATISTICS).copy()
        )
        between = rows[:, -len(names) :]
        statistics[..., 1] += between
        errors = np.sqrt(between / (runs - 1)) if runs > 1 else None
        fields["states"] = summarise(names, statistics, problem.series, errors)
    return Findings(fields, {"log_likelihood": estimates}, collapse_warnings(problem, pool[:, ESS]))


METHOD = Method(ParticleFilter, ["filter"], _cost, _plan, _advance, _combine, resolve_forward)
