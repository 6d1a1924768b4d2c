"""Put the entries of a model's arrays back together, for a result."""

from typing import Any

import numpy as np

from backsim_core.algorithms.problem import Problem, by_leaf
from backsim_core.ir.expressions import Expr, evaluate
from backsim_core.model.arrays import entry_names, scalars, sizes
from backsim_core.model.model import Model
from backsim_core.protocol.checkpoints import Arrays


def stacked(problem: Problem, arrays: Arrays) -> Arrays:
    """`states/S[0]`, `states/S[1]`, ... become `states/S`, with the axes of `S` last.

    An entry of a parameter that has no draws, being fixed, repeats its value.
    """
    model = problem.model
    entries = {name: entry_names(name, axes) for name, axes in model.arrays.items()}
    owners = {entry: name for name in entries for entry in entries[name]}
    found: Arrays = {}
    for key, draws in arrays.items():
        # A label may hold a slash, and a group holds no bracket.
        group = key.partition("[")[0].rpartition("/")[0]
        name = owners.get(key.removeprefix(f"{group}/"))
        if name is None:
            found[key] = draws
        elif f"{group}/{name}" not in found:
            lines = [arrays.get(f"{group}/{entry}") for entry in entries[name]]
            if any(line is None for line in lines):
                pairs = zip(lines, _fixed_values(problem, name), strict=True)
                lines = [np.full(draws.shape, v) if line is None else line for line, v in pairs]
            whole = np.stack(lines, axis=-1)  # type: ignore[arg-type]
            found[f"{group}/{name}"] = whole.reshape(draws.shape + sizes(model.arrays[name]))
    return found


def axes_field(model: Model, fields: dict[str, Any]) -> dict[str, Any] | None:
    """The result's `axes`: those of every array but the parameters that it does not report."""
    reported = {*model.states, *model.observed, *model.inputs, *model.output_names}
    reported.update(fields.get("parameters") or ())
    return {
        name: [
            {"size": axis.size, "dimension": axis.dimension, "labels": list(axis.labels) or None}
            for axis in axes
        ]
        for name, axes in model.arrays.items()
        if not reported.isdisjoint(entry_names(name, axes))
    } or None


def _fixed_values(problem: Problem, name: str) -> list[Any]:
    """Of a parameter's entries, whether given or derived. NaN for any that is not fixed."""
    model = problem.model
    derived = {entry.name: entry.value for entry in model.priors.definitions}
    nodes: list[Expr] = list(by_leaf(dict.fromkeys(entry_names(name, model.arrays[name]))))
    nodes = scalars(derived[name]) if name in derived else nodes
    values = evaluate(nodes, by_leaf(problem.fixed))
    return [values.get(node, np.nan) for node in nodes]
