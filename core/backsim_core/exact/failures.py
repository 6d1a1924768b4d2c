"""Say why a Kalman step gave no number."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from backsim_core.errors import JobError, ModelError
from backsim_core.filters.failures import nan_error, zero_weight_error
from backsim_core.jobs.method import Problem
from backsim_core.language.blame import fault_in_draw
from backsim_core.language.equations import Equation, linear_system
from backsim_core.language.expressions import Expr, evaluate


def linear_failure(
    problem: Problem[Any], step: int, known: Mapping[Expr, Any], certain: int | None = None
) -> JobError:
    """`known` holds single numbers, any for the linear slots. `certain` is the place, among the
    step's seen values, of one that was found to have no spread."""
    model, place = problem.model, problem.series.place(step)
    system = linear_system(model)
    stage = system.later if step else system.first
    block = model.transition if step else model.initial
    definitions = [*block.definitions, *model.observation.definitions]
    for draw in dict.fromkeys(equation.draw for equation in stage.equations):
        if draw is None:
            continue
        conditions = [requirement.condition for requirement in draw.requirements()]
        values = evaluate([draw.any_present, *draw.inputs, *conditions], known)
        is_invalid = any(values[node] != 1 for node in conditions)
        if values[draw.any_present] and (
            is_invalid or np.isnan([values[n] for n in draw.inputs]).any()
        ):
            site, reason = fault_in_draw(draw, False, known, definitions)
            message = f"At {place}, {reason} in `{site.text}`."
            return ModelError(message, site.line, site.column, "not_a_number")
    if certain is not None:
        return no_spread_error(place, [e for e in stage.equations if e.seen is not None][certain])
    if evaluate([stage.log_observed], known)[stage.log_observed] == -np.inf:
        return zero_weight_error(problem, step, known)
    return nan_error(problem, step, known, 0, [*stage.plain, *model.observation.draws])


def no_spread_error(place: str, equation: Equation) -> JobError:
    assert equation.draw is not None
    site = equation.draw.site
    message = (
        f"At {place}, what came before fixes the value of `{site.text}` to within rounding error, "
        "so it has no density. Give it some noise, or narrow a very wide initial distribution."
    )
    return ModelError(message, site.line, site.column, "no_density")
