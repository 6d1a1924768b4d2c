"""Forward filtering, backward simulation: trajectories from p(x_1..T | y_1..T).

A unit is a batch of trajectories. It runs its own forward pass, which is quicker than fetching
one, and has no checkpoint, since that would be the whole particle history.
"""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from backsim_core.errors import JobError
from backsim_core.filters.failures import collapse_warnings
from backsim_core.filters.forward_loop import ESS
from backsim_core.filters.forward_pass import working_bytes
from backsim_core.filters.options import UNIT_WORK, ForwardOptions, forward_pass, resolve_forward
from backsim_core.jobs.method import Cost, Count, Findings, Method, Problem, Unit, split
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.summaries import by_name, log_mean_likelihood, statistics_of, summarise
from backsim_core.language.structure import (
    link_bound,
    linking_and_observed_draws,
    no_transition_density,
)
from backsim_core.numerics.streams import new_stream
from backsim_core.smoothers.backward_loop import EXHAUSTIVE, TRIALS
from backsim_core.smoothers.backward_pass import BackwardPass, steps_kept

_FORWARD, _BACKWARD = range(2)
_MOST_BATCHES = 64


class Ffbsi(ForwardOptions):
    """Smoothed states and whole trajectories, by backward simulation through a particle filter."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "ffbsi", "particles": 5000, "trajectories": 1000}]}
    )
    name: Literal["ffbsi"] = "ffbsi"
    trajectories: Count = Field(1000, description="Backward trajectories, in all.")
    backward: Literal["adaptive"] = Field(
        "adaptive", description="Rejection sampling for as long as it pays, then exact weights."
    )
    replicates: Annotated[Count, Field(le=256)] | None = Field(
        None,
        description="Independent forward passes that share out the trajectories. "
        "By default, one for each batch.",
    )


def _work_per_trajectory(problem: Problem[Ffbsi]) -> float:
    """In particle-steps for each row, as is typical with and without rejection sampling."""
    exhaustive = problem.options.particles / 4
    return 10 + (min(exhaustive, 10) if link_bound(problem.model) else exhaustive)


def _batches(problem: Problem[Ffbsi]) -> int:
    """As many as leave each one's backward pass several times the cost of its forward pass."""
    options = problem.options
    backward = options.trajectories * _work_per_trajectory(problem)
    worthwhile = min(
        backward / (4 * options.particles), backward * problem.series.steps / UNIT_WORK
    )
    # A power of two divides evenly among the usual numbers of workers.
    return 1 << int(max(1, min(worthwhile, options.trajectories, _MOST_BATCHES))).bit_length() - 1


def _resolve(problem: Problem[Ffbsi]) -> Ffbsi:
    options = resolve_forward(problem)
    replicates = options.replicates or _batches(problem)
    if replicates > options.trajectories:
        raise JobError(
            "invalid_job", "ffbsi needs at least as many 'trajectories' as 'replicates'."
        )
    return options.model_copy(update={"replicates": replicates})


def _plan(problem: Problem[Ffbsi]) -> list[Unit]:
    replicates = problem.options.replicates or 1
    return split(problem.options.trajectories, max(1, _batches(problem) // replicates) * replicates)


def _cost(problem: Problem[Ffbsi]) -> Cost:
    options, steps = problem.options, problem.series.steps
    kept = steps_kept(problem, options.particles)
    history = working_bytes(problem, options.particles, kept + steps // kept + 4)
    paths = 8 * steps * len(problem.model.states) * options.trajectories
    work = len(_plan(problem)) * options.particles + options.trajectories * _work_per_trajectory(
        problem
    )
    return Cost(max(history + paths, 4 * paths), work * steps, "'particles' or 'trajectories'")


def _advance(problem: Problem[Ffbsi], unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
    options = problem.options
    history = steps_kept(problem, options.particles)
    forward = forward_pass(problem, history)
    backward = BackwardPass(forward, len(unit.items))
    replicate = unit.serial % (options.replicates or 1)
    backward.run(
        new_stream(problem.seed, _FORWARD, replicate),
        new_stream(problem.seed, _BACKWARD, unit.serial),
        budget.report,
    )
    output = {
        "paths": backward.walk.paths,
        "distinct": backward.walk.distinct,
        "tally": backward.walk.cursor[[TRIALS, EXHAUSTIVE]],
        "ess": forward.cloud.records[:, ESS],
        "estimate": np.array([forward.log_likelihood]),
    }
    return Slice(None, output, 1.0)


def _combine(problem: Problem[Ffbsi], outputs: list[Arrays]) -> Findings:
    states, series = problem.model.states, problem.series
    passes, rows = outputs[: problem.options.replicates], slice(series.first_step, None)
    paths = np.concatenate([output["paths"][rows] for output in outputs], axis=2)
    ess = np.mean([output["ess"] for output in passes], axis=0)
    trials, exhaustive = np.sum([output["tally"] for output in outputs], axis=0).tolist()
    draws = (series.steps - 1) * problem.options.trajectories
    diagnostics: dict[str, Any] = {
        "ess": ess[rows].tolist(),
        "distinct_particles": np.mean(
            [output["distinct"][rows] for output in outputs], axis=0
        ).tolist(),
        "exhaustive_share": exhaustive / max(draws, 1),
    }
    if trials:
        diagnostics["acceptance_rate"] = (draws - exhaustive) / trials
    fields = {
        **log_mean_likelihood(np.concatenate([output["estimate"] for output in passes])),
        "states": summarise(states, statistics_of(paths), series),
        "diagnostics": diagnostics,
    }
    arrays = by_name("states", states, paths.transpose(1, 2, 0))
    return Findings(fields, arrays, collapse_warnings(problem, ess))


METHOD = Method(
    Ffbsi,
    ["smooth"],
    _cost,
    _plan,
    _advance,
    _combine,
    resolve=_resolve,
    obstacle=no_transition_density,
    weighs=linking_and_observed_draws,
)
