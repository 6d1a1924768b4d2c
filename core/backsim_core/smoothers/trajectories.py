"""The method behind every smoother that draws whole trajectories from p(x_1..T | y_1..T).

A unit is a batch of trajectories. It runs its own forward pass, which is quicker than fetching
one, and has no checkpoint, since that would be the whole particle history.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field

from backsim_core.errors import JobError
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.options import UNIT_WORK, ForwardOptions, forward_pass, resolve_forward
from backsim_core.filters.parents import tally_diagnostics
from backsim_core.jobs.method import Cost, Count, Findings, Method, Problem, Unit, split
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.result import JobWarning
from backsim_core.jobs.summaries import by_name
from backsim_core.language.model import Model
from backsim_core.numerics.arrays import Floats, Indices, padded, workspace
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.moments import STATISTICS, new_histogram
from backsim_core.numerics.streams import new_stream
from backsim_core.smoothers import common
from backsim_core.smoothers.history import Progress, history_bytes, steps_kept
from backsim_core.smoothers.marginals import FIRST_STATISTIC, record
from backsim_core.smoothers.walk import MOVED, Walker

_MOST_BATCHES = 64
# A batch can take several times the work foreseen, and a worker idles while the last one ends.
_BATCH_WORK = UNIT_WORK / 4


class TrajectoryOptions(ForwardOptions):
    """A subclass says how its trajectories are drawn, and at what cost."""

    trajectories: Count = Field(1000, description="Backward trajectories, in all.")
    replicates: common.Replicates | None = Field(
        None,
        description="Independent forward passes that share out the trajectories. "
        "By default, one for each batch.",
    )
    collapse_remedy: ClassVar[str] = "Use more particles."
    keeps_slots: ClassVar[bool] = False

    def settled(self, model: Model) -> Self:
        """With its own open options filled in."""
        return self

    def walker(self, forward: ForwardPass, trajectories: int) -> Walker:
        raise NotImplementedError

    def work_per_draw(self, model: Model) -> float:
        """For one trajectory at one row, in particle-steps."""
        raise NotImplementedError

    def needs_lineage(self) -> bool:
        return True

    def own_warnings(self, problem: Problem[Any], outputs: list[Arrays]) -> list[JobWarning]:
        return []


_Problem = Problem[TrajectoryOptions]


def trajectory_method(options: type[TrajectoryOptions], needs_density: bool = True) -> Method[Any]:
    method = Method(options, ["smooth"], _cost, _plan, _advance, _combine, _resolve)
    return common.needing_density(method) if needs_density else method


def _backward_work(problem: _Problem) -> float:
    """For each row."""
    return problem.options.trajectories * problem.options.work_per_draw(problem.model)


def _batches(problem: _Problem) -> int:
    """As many as leave each one's backward pass several times the cost of its forward pass."""
    options, backward = problem.options, _backward_work(problem)
    worthwhile = min(
        backward / (4 * options.particles), backward * problem.series.steps / _BATCH_WORK
    )
    # A power of two divides evenly among the usual numbers of workers.
    return 1 << int(max(1, min(worthwhile, options.trajectories, _MOST_BATCHES))).bit_length() - 1


def _resolve(problem: _Problem) -> TrajectoryOptions:
    options = resolve_forward(problem).settled(problem.model)
    replicates = options.replicates or _batches(replace(problem, options=options))
    if replicates > options.trajectories:
        message = f"{options.name} needs at least as many 'trajectories' as 'replicates'."
        raise JobError("invalid_job", message)
    return options.model_copy(update={"replicates": replicates})


def _plan(problem: _Problem) -> list[Unit]:
    replicates = problem.options.replicates or 1
    return split(problem.options.trajectories, max(1, _batches(problem) // replicates) * replicates)


def _cost(problem: _Problem) -> Cost:
    options, model, steps = problem.options, problem.model, problem.series.steps
    units = len(_plan(problem))
    lines = model.slot_count if options.keeps_slots else len(model.states)
    per_trajectory = steps * (8 * lines + 4) * (4 if options.keeps_slots else 2) + 64 * (
        model.slot_count + 2
    )
    batch = history_bytes(problem) + per_trajectory * padded(options.trajectories // units + 1)
    combined = 4 * steps * (8 * len(model.states) + 4) * options.trajectories
    work = (units * options.particles + _backward_work(problem)) * steps
    return Cost(max(batch, combined), work, "'particles' or 'trajectories'")


def _advance(problem: _Problem, unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
    options, size = problem.options, len(unit.items)
    forward = forward_pass(problem, steps_kept(problem), keeps_lineage=options.needs_lineage())
    walker = options.walker(forward, size)
    backward_work = size * options.work_per_draw(problem.model)
    walker.run(
        new_stream(problem.seed, common.FORWARD, unit.serial % (options.replicates or 1)),
        new_stream(problem.seed, common.BACKWARD, unit.serial),
        Progress(budget.report, options.particles / (options.particles + backward_work)),
    )
    return Slice(None, walker.output() | common.filter_output(forward), 1.0)


def _combine(problem: _Problem, outputs: list[Arrays]) -> Findings:
    options, series = problem.options, problem.series
    replicates, rows = options.replicates or 1, slice(series.first_step, None)
    padded_paths = workspace(series.rows, len(problem.model.states), options.trajectories)
    paths = padded_paths[..., : options.trajectories]
    np.concatenate([output["paths"][rows] for output in outputs], axis=2, out=paths)
    distinct, ess = count_origins(problem, [output["origins"] for output in outputs])
    diagnostics = common.diversity(distinct, ess)
    trials, accepted, exhaustive = np.sum([output["tally"] for output in outputs], axis=0).tolist()
    if trials:
        diagnostics["acceptance_rate"] = accepted / trials
    if not options.needs_lineage():
        draws = max(1, (series.steps - 1) * options.trajectories)
        diagnostics["exhaustive_share"] = exhaustive / draws
    if "rows_weighed" in outputs[0]:
        diagnostics |= tally_diagnostics(
            np.sum([output["rows_weighed"] for output in outputs], axis=0)
        )
    means = [
        np.mean(
            [batch["paths"][rows].mean(axis=-1) for batch in outputs[first::replicates]], axis=0
        )
        for first in range(replicates if replicates > 1 else 0)
    ]
    found = common.smoothed_findings(
        problem,
        outputs[:replicates],
        _statistics(padded_paths, options.trajectories),
        diagnostics,
        means,
    )
    found.arrays = by_name("states", problem.model.states, paths.transpose(1, 2, 0))
    found.warnings += common.collapsed_paths(
        problem, ess, options.trajectories, options.collapse_remedy
    ) or options.own_warnings(problem, outputs)
    return found


def _statistics(paths: Floats, count: int) -> Floats:
    """In linear time: this part cannot be shared among workers, and sorting would dominate it."""
    rows, states = paths.shape[:2]
    weights, histogram = workspace(count), new_histogram(count)
    weights[:count] = 1.0
    lines = np.empty((rows, FIRST_STATISTIC + STATISTICS * states))
    for draws, line in zip(paths, lines, strict=True):
        record(draws, weights, count, histogram, line)
    statistics = lines[:, FIRST_STATISTIC:].reshape(rows, states, STATISTICS)
    statistics[..., 1] *= count / max(1, count - 1)
    return statistics


def count_origins(problem: _Problem, batches: list[Indices]) -> tuple[Floats, Floats]:
    """By row, the particles that the trajectories use, and their effective number."""
    options, series = problem.options, problem.series
    distinct, squares = np.zeros((2, series.rows))
    uses, replicates = np.zeros(options.particles, dtype=np.int64), options.replicates or 1
    for replicate in range(replicates):
        origins = np.hstack(batches[replicate::replicates])[series.first_step :]
        _count_origins(np.ascontiguousarray(origins), uses, distinct, squares)
    return distinct, options.trajectories**2 / squares


@compiled
def _count_origins(origins: Indices, uses: np.ndarray, distinct: Floats, squares: Floats) -> None:
    """By row, add the number of particles used, and the sum of the squares of their uses."""
    for row in range(len(origins)):
        fresh, pairs = 0, 0
        for origin in origins[row]:
            earlier = 0
            if origin != MOVED:
                earlier = uses[origin]
                uses[origin] += 1
            fresh += earlier == 0
            pairs += 2 * earlier + 1
        distinct[row] += fresh
        squares[row] += pairs
        for origin in origins[row]:
            uses[origin] = 0
