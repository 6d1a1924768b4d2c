"""Exact filtering and smoothing of a model with finitely many states."""

from typing import Literal

import numpy as np

from backsim_core.algorithms.hmm.forward_backward import (
    MOST_TALLIED_VALUES,
    FinitePass,
    move_outputs,
)
from backsim_core.algorithms.problem import Problem
from backsim_core.ir.expressions import frontier
from backsim_core.methods.exact.method import ExactMethod
from backsim_core.methods.method import Cost, Findings, Recommendation, example
from backsim_core.methods.recommendations import FINITE
from backsim_core.model.finite import finite_chain, not_finite
from backsim_core.model.model import Model
from backsim_core.numerics.streams import new_stream
from backsim_core.protocol.budget import Budget
from backsim_core.protocol.checkpoints import Arrays
from backsim_core.protocol.units import Slice, Unit


class ForwardBackward(ExactMethod):
    """Exact states, their probabilities and the log-likelihood, for finitely many states."""

    model_config = example(name="forward_backward")
    name: Literal["forward_backward"] = "forward_backward"

    @classmethod
    def obstacle(cls, model: Model) -> str | None:
        return not_finite(model)

    @classmethod
    def recommendation(cls, model: Model) -> Recommendation | None:
        return FINITE

    def cost(self, problem: Problem) -> Cost:
        model, steps, chain = problem.model, problem.series.steps, finite_chain(problem.model)
        moves, drawn = len(chain.later.sources), model.carried * (self.trajectories or 0)
        features = frontier(move_outputs(model, False), lambda node: "column" not in node.kinds)
        tallied = min(moves, MOST_TALLIED_VALUES) * len(model.states)
        per_step = (
            8 * chain.configurations + 24 * drawn + 400 * (len(model.states) + 1) + 60 * tallied
        )
        per_move = 8 * (len(features) + 4 * model.slot_count + 8)
        return Cost(
            steps * per_step + 2 * moves * per_move, steps * (moves + drawn), "'trajectories'"
        )

    def advance(self, problem: Problem, unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
        states = problem.model.states
        finite = FinitePass(problem, self.summarize)
        output = {"log_likelihoods": finite.space.log_likelihoods}
        if problem.task == "smooth":
            finite.filter(lambda share: budget.report(share / 3))
            paths = finite.smooth(
                lambda share: budget.report((1 + 2 * share) / 3),
                new_stream(problem.seed),
                self.trajectories or 0,
            )
            output |= {"paths": paths[: len(states)]} if self.trajectories else {}
        else:
            finite.filter(budget.report, self.summarize)
        if self.summarize:
            labels = [
                (states.index(name), v) for name, values in finite.tallied.items() for v in values
            ]
            output["statistics"] = np.hstack([finite.space.statistics, finite.output_statistics])
            output |= {"probabilities": finite.space.probabilities, "labels": np.array(labels)}
        return Slice(None, output, 1.0)

    def combine(self, problem: Problem, outputs: list[Arrays]) -> Findings:
        findings, [output] = super().combine(problem, outputs), outputs
        if self.summarize:
            table: dict[str, dict[str, list[float]]] = {}
            findings.fields["diagnostics"]["probabilities"] = table
            lines = np.minimum(output["probabilities"][problem.series.first_step :].T, 1.0)
            for (state, value), line in zip(output["labels"], lines, strict=True):
                label = repr(float(value) + 0.0).removesuffix(".0")
                table.setdefault(problem.model.states[int(state)], {})[label] = line.tolist()
        return findings
