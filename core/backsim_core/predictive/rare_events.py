"""Warn where the data call for an event that the job can seldom have drawn."""

import math

import numpy as np

from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.rare_events import MATTERS, can_have_rare_events, find_rare_events
from backsim_core.methods.method import Findings
from backsim_core.numerics.streams import new_stream
from backsim_core.predictive.draws import PREDICTIVE_STREAM, at_one_point
from backsim_core.protocol.result import JobWarning


def rare_event_warnings(
    problem: Problem, findings: Findings, draws_per_row: float
) -> list[JobWarning]:
    if draws_per_row == math.inf or not can_have_rare_events(problem.model):
        return []
    found = find_rare_events(
        at_one_point(problem, findings), new_stream(problem.seed, PREDICTIVE_STREAM, 2)
    )
    missed = found.missed_by(draws_per_row)
    if missed.max(initial=0) < MATTERS:
        return []
    place = problem.series.place(int(found.steps[np.argmax(missed >= MATTERS)]))
    factor = 2 * found.draws_needed(MATTERS) / draws_per_row
    message = (
        f"By {place} the data call for a draw so rare that this job can seldom have made it. Such "
        f"draws hold up to {missed.max():.0%} of the probability, so the estimates may be far off, "
        f"and their errors too small. Use about {factor:,.0f} times the particles, or check "
        "whether the model makes jumps too rare."
    )
    return [JobWarning(code="rare_events", message=message)]
