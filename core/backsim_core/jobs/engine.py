"""The protocol that every driver follows: prepare, plan, advance each unit, conclude.

The worker is one driver and `run` is the other. Neither knows a method by name, and the
result does not depend on who runs a unit, in what order, or where its slices end.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from numba.core.event import install_timer

from backsim_core import __version__
from backsim_core.errors import JobError
from backsim_core.jobs.method import Findings, Revision, Unit
from backsim_core.jobs.preparation import Job, prepare
from backsim_core.jobs.progress import Span, span_of
from backsim_core.jobs.protocol import Arrays, Budget, Outcome, Slice, Timing, joined
from backsim_core.jobs.request import JobRequest
from backsim_core.jobs.result import JobResult
from backsim_core.outlook.checks import add_checks
from backsim_core.outlook.forecast import add_forecast

__all__ = [
    "DRAWS_VERSION",
    "Job",
    "Sequel",
    "advance",
    "conclude",
    "extension",
    "plan",
    "prepare",
    "run",
]

_MOST_CHECKED_VALUES = 100_000
DRAWS_VERSION = 1
"""Raise this when a plan, a checkpoint or the draws from a seed change their meaning."""


def plan(job: Job) -> list[Unit]:
    return job.method.plan(job.problem)


def advance(job: Job, index: int, state: Arrays | None, budget: Budget) -> Slice:
    """Work on unit `index` from `state`, or from its beginning. `state` is left unchanged."""
    with _timed() as timings:
        made = job.method.advance(job.problem, plan(job)[index], state, budget)
    return replace(made, timing=timings[0])


class Sequel(NamedTuple):
    """A job's next round: a pilot has settled its options, or its chains must run longer."""

    request: JobRequest
    states: list[Arrays] | None
    """Where each unit goes on from, keeping its outputs; or None to plan and start afresh."""
    resumed: float = 0.0
    """The share of each unit that its state has behind it."""
    timing: Timing = Timing()
    """Of concluding the round before."""


def conclude(job: Job, outputs: Sequence[Sequence[Arrays]], timing: Timing) -> Outcome | Sequel:
    """`outputs` holds, for each unit, the output of each of its slices."""
    units = [joined(slices) for slices in outputs]
    with _timed() as timings:
        findings = job.method.combine(job.problem, units)
        if isinstance(findings, Findings):
            _add_outlook(job, findings)
    if isinstance(findings, Revision):
        return _sequel(job, findings)._replace(timing=timings[0])
    result = JobResult(
        task=job.problem.task,
        seed=job.problem.seed,
        version=__version__,
        method=job.problem.options.model_dump(exclude_none=True),
        time=list(job.problem.series.labels),
        warnings=job.warnings + findings.warnings,
        timing=vars(timing + timings[0]),  # type: ignore[arg-type]
        **findings.fields,
    )
    resumable = units if job.method.extend else None
    return Outcome(result.model_dump(exclude_none=True), findings.arrays, resumable)


def extension(job: Job, resumable: list[Arrays] | None, draws: int) -> Sequel:
    """A finished job with `draws` more in each chain. Its units keep `resumable` as output.

    The states do not depend on `draws`, nor the request on what `resumable` holds.
    """
    if job.method.extend is None or resumable is None:
        message = f"Only Markov chains can be extended, and this job ran {job.method.name}."
        raise JobError("not_extendable", message)
    return _sequel(job, job.method.extend(job.problem, resumable, draws))


def run(
    job: Job,
    on_progress: Callable[[float], None] = lambda fraction: None,
    states: Sequence[Arrays | None] | None = None,
    outputs: Sequence[Sequence[Arrays]] = (),
) -> Outcome:
    """Drive a job in this process, one unit after another; from `states` for an extension."""
    timing, span = Timing(), span_of(job)
    while True:
        units = len(plan(job))
        made = [list(kept) for kept in outputs] if states else [[] for _ in range(units)]
        for index, state in enumerate(states or [None] * units):
            report = partial(_report, on_progress, span, index, units)
            budget = Budget(math.inf, on_progress=report)
            while True:
                piece = advance(job, index, state, budget)
                made[index].append(piece.output)
                state, timing = piece.state, timing + piece.timing
                if state is None:
                    break
            budget.report(1.0)
        ending = conclude(job, made, timing)
        if isinstance(ending, Outcome):
            on_progress(1.0)
            return ending
        job, states, outputs = prepare(ending.request, None), ending.states, made
        timing, span = timing + ending.timing, span_of(job, span.end, ending.resumed)


def _add_outlook(job: Job, findings: Findings) -> None:
    problem, wanted = job.problem, job.request.checks
    is_short = problem.series.rows * len(problem.model.observed) <= _MOST_CHECKED_VALUES
    if problem.task != "simulate" and (
        wanted or (wanted is None and is_short and "states" in findings.fields)
    ):
        add_checks(problem, findings, math.inf if wanted else job.method.cost(problem).work)
    if job.ahead:
        add_forecast(problem, job.ahead, findings)


def _report(
    on_progress: Callable[[float], None], span: Span, index: int, units: int, part: float
) -> None:
    waiting = units - index - 1
    on_progress(span.at((index + max(part, span.resumed) + waiting * span.resumed) / units))


def _sequel(job: Job, revision: Revision) -> Sequel:
    request = job.request.model_copy(update={"method": revision.options})
    return Sequel(request, revision.states, revision.resumed)


@contextmanager
def _timed() -> Iterator[list[Timing]]:
    timings: list[Timing] = []
    compiling: list[float] = []
    started = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        yield timings
    timings.append(Timing(sum(compiling), time.perf_counter() - started - sum(compiling)))
