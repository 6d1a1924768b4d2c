"""Exact filtering and smoothing of a model with finitely many states."""

from typing import Literal

import numpy as np
from pydantic import ConfigDict

from backsim_core.exact.finite_pass import MOST_TALLIED_VALUES, FinitePass, move_outputs
from backsim_core.exact.options import ExactOptions, exact_findings, resolve_exact
from backsim_core.jobs.method import Cost, Findings, Method, Problem, Unit, split
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.language.expressions import frontier
from backsim_core.language.finite import finite_chain, not_finite
from backsim_core.numerics.streams import new_stream


class ForwardBackward(ExactOptions):
    """Exact states, their probabilities and the log-likelihood, for finitely many states."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"name": "forward_backward"}]})
    name: Literal["forward_backward"] = "forward_backward"


def _cost(problem: Problem[ForwardBackward]) -> Cost:
    model, steps, chain = problem.model, problem.series.steps, finite_chain(problem.model)
    moves, drawn = len(chain.later.sources), model.carried * (problem.options.trajectories or 0)
    features = frontier(move_outputs(model, False), lambda node: "column" not in node.kinds)
    tallied = min(moves, MOST_TALLIED_VALUES) * len(model.states)
    per_step = 8 * chain.configurations + 24 * drawn + 400 * (len(model.states) + 1) + 60 * tallied
    per_move = 8 * (len(features) + 4 * model.slot_count + 8)
    return Cost(steps * per_step + 2 * moves * per_move, steps * (moves + drawn), "'trajectories'")


def _advance(
    problem: Problem[ForwardBackward], unit: Unit, state: Arrays | None, budget: Budget
) -> Slice:
    options, states = problem.options, problem.model.states
    finite = FinitePass(problem, options.summarize)
    output = {"log_likelihoods": finite.space.log_likelihoods}
    if problem.task == "smooth":
        finite.filter(lambda share: budget.report(share / 3))
        paths = finite.smooth(
            lambda share: budget.report((1 + 2 * share) / 3),
            new_stream(problem.seed),
            options.trajectories or 0,
        )
        output |= {"paths": paths[: len(states)]} if options.trajectories else {}
    else:
        finite.filter(budget.report, options.summarize)
    if options.summarize:
        labels = [
            (states.index(name), v) for name, values in finite.tallied.items() for v in values
        ]
        output["statistics"] = finite.space.statistics
        output |= {"probabilities": finite.space.probabilities, "labels": np.array(labels)}
    return Slice(None, output, 1.0)


def _combine(problem: Problem[ForwardBackward], outputs: list[Arrays]) -> Findings:
    findings, [output] = exact_findings(problem, outputs), outputs
    if problem.options.summarize:
        table: dict[str, dict[str, list[float]]] = {}
        findings.fields["diagnostics"]["probabilities"] = table
        lines = np.minimum(output["probabilities"][problem.series.first_step :].T, 1.0)
        for (state, value), line in zip(output["labels"], lines, strict=True):
            label = repr(float(value) + 0.0).removesuffix(".0")
            table.setdefault(problem.model.states[int(state)], {})[label] = line.tolist()
    return findings


METHOD = Method(
    ForwardBackward,
    ["filter", "smooth"],
    _cost,
    lambda problem: split(1, 1),
    _advance,
    _combine,
    resolve=resolve_exact,
    obstacle=not_finite,
)
