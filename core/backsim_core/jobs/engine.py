"""The protocol that every driver follows: prepare, plan, advance each unit, combine.

The worker is one driver and `run` is the other. Neither knows a method by name, and the
result does not depend on who runs a unit, in what order, or where its slices end.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numba.core.event import install_timer

from backsim_core import __version__
from backsim_core.exact.samples import STRUCTURED_JOBS
from backsim_core.jobs.method import Unit
from backsim_core.jobs.preparation import Job, prepare
from backsim_core.jobs.protocol import Arrays, Budget, Outcome, Slice, Timing
from backsim_core.jobs.request import EXAMPLE_JOBS, parse_request
from backsim_core.jobs.result import JobResult
from backsim_core.numerics import variates
from backsim_core.smoothers.samples import smoother_jobs

__all__ = ["DRAWS_VERSION", "Job", "advance", "combine", "plan", "prepare", "run", "warm_up"]

DRAWS_VERSION = 1
"""Raise this when a plan, a checkpoint or the draws from a seed change their meaning."""


def plan(job: Job) -> list[Unit]:
    return job.method.plan(job.problem)


def advance(job: Job, index: int, state: Arrays | None, budget: Budget) -> Slice:
    """Work on unit `index` from `state`, or from its beginning. `state` is left unchanged."""
    with _timed() as timings:
        made = job.method.advance(job.problem, plan(job)[index], state, budget)
    return replace(made, timing=timings[0])


def combine(job: Job, outputs: Sequence[Sequence[Arrays]], timing: Timing) -> Outcome:
    """`outputs` holds, for each unit, the output of each of its slices."""
    with _timed() as timings:
        findings = job.method.combine(job.problem, [_joined(slices) for slices in outputs])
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
    return Outcome(result.model_dump(exclude_none=True), findings.arrays)


def run(job: Job, on_progress: Callable[[float], None] = lambda fraction: None) -> Outcome:
    """Drive a job in this process, one unit after another."""
    units, timing = len(plan(job)), Timing()
    outputs: list[list[Arrays]] = []
    budget = Budget(math.inf, on_progress=lambda part: on_progress((len(outputs) + part) / units))
    for index in range(units):
        slices = [advance(job, index, None, budget)]
        while slices[-1].state is not None:
            slices.append(advance(job, index, slices[-1].state, budget))
        outputs.append([made.output for made in slices])
        timing = sum((made.timing for made in slices), timing)
        on_progress(len(outputs) / units)
    return combine(job, outputs, timing)


def warm_up() -> None:
    """Compile every algorithm, or load it from disk, so that no job has to."""
    for fields in (
        *EXAMPLE_JOBS.values(),
        *STRUCTURED_JOBS,
        *smoother_jobs(EXAMPLE_JOBS["smooth"]),
    ):
        run(prepare(parse_request(fields), None))
    for name in variates.VARIATES:
        variates.routine(name)


def _joined(slices: Sequence[Arrays]) -> Arrays:
    names = dict.fromkeys(name for output in slices for name in output)
    parts = {name: [output[name] for output in slices if name in output] for name in names}
    return {name: np.concatenate(found) if found[1:] else found[0] for name, found in parts.items()}


@contextmanager
def _timed() -> Iterator[list[Timing]]:
    timings: list[Timing] = []
    compiling: list[float] = []
    started = time.perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        yield timings
    timings.append(Timing(sum(compiling), time.perf_counter() - started - sum(compiling)))
