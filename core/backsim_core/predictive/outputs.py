"""Complete a result's outputs from its stored paths, and say where they are undefined."""

from typing import Any

import numpy as np

from backsim_core.algorithms.outputs import output_values
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.statistics import statistics_of
from backsim_core.ir.expressions import leaves
from backsim_core.methods.method import Findings
from backsim_core.methods.summaries import by_name, summarise_outputs
from backsim_core.model.model import Model
from backsim_core.predictive.draws import at_one_point, parameter_draws, state_paths
from backsim_core.protocol.checkpoints import Arrays
from backsim_core.protocol.result import JobWarning


def add_outputs(problem: Problem, findings: Findings) -> None:
    """Their draws; and their summaries, unless the method has given better ones."""
    model, fields = problem.model, findings.fields
    if not model.outputs:
        return
    if (paths := state_paths(problem, findings)) is not None:
        varying = parameter_draws(problem, findings)
        fixed = problem if varying else at_one_point(problem, findings)
        values = output_values(fixed, problem.series.first_step, paths.transpose(2, 0, 1), varying)
        shape = findings.arrays[f"states/{model.states[0]}"].shape
        draws = values.transpose(1, 2, 0).reshape(-1, *shape)
        findings.arrays |= by_name("outputs", model.output_names, draws)
        if "states" in fields and not fields.get("outputs"):
            fields["outputs"] = summarise_outputs(model, statistics_of(values))
    parts = [("", fields), ("forecast/", fields.get("forecast") or {})]
    undefined = {
        prefix: _follow_the_states(model, part, findings.arrays, prefix) for prefix, part in parts
    }
    if undefined[""]:
        name, row = undefined[""][0]
        place = problem.series.place(row + problem.series.first_step)
    elif undefined["forecast/"]:
        name, row = undefined["forecast/"][0]
        place = f"row {row + 1} of the forecast"
    else:
        return
    others = len({other for found in undefined.values() for other, _ in found}) - 1
    message = (
        f"The output '{name}' is undefined or infinite for some values of the states, first at "
        f"{place}{f', and so are {others} more' * bool(others)}. Such rows are null, and the rest "
        "of the result is not affected. Look for a missing input, a division by zero or the "
        "logarithm of zero, and guard it, as in a / max(b, 1)."
    )
    findings.warnings.append(JobWarning(code="undefined_output", message=message))


def _follow_the_states(
    model: Model, part: dict[str, Any], arrays: Arrays, prefix: str
) -> list[tuple[str, int]]:
    """Blank an output wherever a state that it reads is null.

    Returns the outputs that are null for another reason, each with its first such row.
    """
    if not part.get("outputs"):
        return []
    is_null = np.isnan(np.array([part["states"][name]["mean"] for name in model.states], float))
    undefined, has_nulls = [], is_null.any()
    for output in model.outputs:
        summary, key = part["outputs"][output.name], f"{prefix}outputs/{output.name}"
        read = [node.key for node in leaves([output.value], "current")] if has_nulls else []
        is_unknown = is_null[read].any(axis=0)
        is_undefined = np.isnan(np.array(summary["mean"], float)) & ~is_unknown
        undefined += [(output.name, int(row)) for row in np.flatnonzero(is_undefined)[:1]]
        lines = [summary[name] for name in summary if name != "quantiles"]
        for line in [*lines, *summary["quantiles"].values()]:
            for row in np.flatnonzero(is_unknown):
                line[row] = None
        if key in arrays:
            arrays[key][..., is_unknown] = np.nan
    return undefined
