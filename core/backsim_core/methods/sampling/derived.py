"""The draws of the arrays that a model derives from its parameters."""

from typing import Annotated

import numpy as np

from backsim_core.algorithms.problem import Problem, by_leaf
from backsim_core.ir.expressions import Expr, evaluate, in_order
from backsim_core.model.arrays import axes_of, entry_names, scalars
from backsim_core.model.structure import reads_any
from backsim_core.numerics.arrays import Floats

_MOST_NUMBERS = 20_000_000
"""In all. A derived matrix is often only a step on the way, and must not exhaust the memory."""


def derived_arrays(
    problem: Problem, parameters: Annotated[Floats, "chain draw parameter"]
) -> tuple[dict[str, Floats], list[str]]:
    """The entries that depend on free parameters; and the arrays that are too large to keep."""
    model, free = problem.model, by_leaf(dict.fromkeys(problem.unknown))
    lines = parameters.reshape(-1, parameters.shape[-1]).T if free else np.empty((0, 0))
    found: dict[str, Floats] = {}
    room, too_large = _MOST_NUMBERS, []
    for name, value in {entry.name: entry.value for entry in model.priors.definitions}.items():
        if isinstance(value, Expr):
            continue
        nodes = zip(entry_names(name, axes_of(value)), scalars(value), strict=True)
        varying = {entry: node for entry, node in nodes if reads_any(node, free)}
        if not varying:
            continue
        if value.size * lines.shape[1] > room:
            too_large.append(name)
            continue
        room -= value.size * lines.shape[1]
        made = _evaluated(problem, list(varying.values()), lines)
        with np.errstate(all="ignore"):
            # An entry that the model never reads may be undefined, which must not cost the job.
            found |= {
                entry: draws.reshape(parameters.shape[:2])
                for entry, draws in zip(varying, made, strict=True)
                if np.isfinite(draws.var())
            }
    return found, too_large


def _evaluated(
    problem: Problem, nodes: list[Expr], lines: Annotated[Floats, "parameter draw"]
) -> Annotated[Floats, "node draw"]:
    """A few draws at a time, since NumPy holds every intermediate value."""
    made = np.empty((len(nodes), lines.shape[1]))
    span = max(1, _MOST_NUMBERS // len(in_order(nodes)))
    for start in range(0, lines.shape[1], span):
        part = slice(start, start + span)
        values = evaluate(
            nodes, dict(zip(problem.model.parameter_leaves, lines[:, part], strict=True))
        )
        made[:, part] = [values[node] for node in nodes]
    return made
