"""Short, seeded runs that show what a model and its data need. Costs are counted, not timed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.filters.options import can_linearise
from backsim_core.filters.proposals import Mover
from backsim_core.jobs.method import Findings, Problem
from backsim_core.jobs.pilots import PILOT_STREAM
from backsim_core.jobs.protocol import Budget, joined
from backsim_core.jobs.registry import METHODS
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import ROW_KINDS, Expr, in_order
from backsim_core.language.model import Model
from backsim_core.marginal.steps import move
from backsim_core.numerics.streams import new_stream

MARGINAL = {"name": "rb_particle_filter"}
_RUNS, _PARTICLES, _LEAST_PARTICLES, _TRIAL_WORK = 16, 1024, 128, 10_000_000
_MOST_TRIAL_WORK = 200_000_000
_PLAIN = {
    "add",
    "subtract",
    "multiply",
    "negate",
    "where",
    "less",
    "less_equal",
    "equal",
    "and",
    "not",
    "is_nan",
    "abs",
    "min",
    "max",
    "floor",
}
_OPERATION_COSTS = {
    "variate": 300,
    "normal": 40,
    "uniform": 8,
    "divide": 8,
    "sqrt": 12,
    "previous": 20,
}
_FUNCTION_COST, _STEP_COST = 35, 150


def trial(problem: Problem[Any], budget: Budget, **options: Any) -> Findings:
    """Run a whole method here and now, on draws that the job itself will not use."""
    method = METHODS[options["name"]]
    seed = int(new_stream(problem.seed, PILOT_STREAM)[0])
    problem = replace(problem, options=method.options.model_validate(options), seed=seed)
    problem = replace(problem, options=method.resolve(problem))
    problem = replace(problem, model=method.reform(problem))
    outputs = [
        joined([method.advance(problem, unit, None, budget.unhurried()).output])
        for unit in method.plan(problem)
    ]
    findings = method.combine(problem, outputs)
    assert isinstance(findings, Findings)
    return findings


def step_cost(model: Model, options: dict[str, Any]) -> float:
    """Of one particle-step of this filter, where about 1 is that of the simplest model."""
    if options == MARGINAL:
        return _kernel_cost(move(model, False, Noise(), False, False))
    mover = Mover(model, Noise())
    slots, log_weight = mover.move(options["proposal"])
    look_ahead = _kernel_cost([mover.look_ahead()[0]]) if options.get("auxiliary") else 0.0
    return _kernel_cost([*slots, log_weight]) + look_ahead


def _kernel_cost(outputs: list[Expr]) -> float:
    varying = [node.op for node in in_order(outputs) if not node.kinds <= ROW_KINDS]
    operations = sum(
        1 if op in _PLAIN else _OPERATION_COSTS.get(op, _FUNCTION_COST) for op in varying
    )
    return (_STEP_COST + operations) / 250


@dataclass(frozen=True)
class Filtering:
    """How one kind of filter fares on this data."""

    options: dict[str, Any]
    cost: float
    noise: float
    """The variance of the log-likelihood, times the particles."""
    least_share: float
    """Of the particles that count at the worst row."""

    @property
    def is_marginal(self) -> bool:
        return self.options == MARGINAL

    @property
    def described(self) -> str:
        if self.is_marginal:
            return "its linear states integrated out"
        look_ahead = " with a look-ahead" if self.options.get("auxiliary") else ""
        return f"the proposal '{self.options['proposal']}'{look_ahead}"

    def particles_for(self, variance: float, least_ess: float) -> float:
        return max(self.noise / variance, least_ess / self.least_share)


class Contest:
    """Between the filters that a model can use, at the parameters that `problem` fixes."""

    def __init__(self, problem: Problem[Any], budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        self._runs: dict[tuple[str, int], Filtering] = {}

    def best(self, marginal: bool, may_look_ahead: bool = True) -> Filtering:
        problem, model = self._problem, self._problem.model
        kinds: list[dict[str, Any]] = [
            {"proposal": "model" if model.proposal.draws else "bootstrap"}
        ]
        plain_cost, steps = step_cost(model, kinds[0]), problem.series.steps
        if can_linearise(model) and not model.proposal.draws:
            kinds += [
                {"proposal": "linearized", "auxiliary": ahead} for ahead in {False, may_look_ahead}
            ]
        kinds = [MARGINAL] * marginal + kinds

        def price(found: Filtering) -> float:
            # A marginal filter's means and quantiles are closer for the same likelihood.
            is_favoured = found.is_marginal and problem.task != "sample"
            return (plain_cost / 2 if is_favoured else found.cost) * found.particles_for(0.1, 50)

        particles = max(_LEAST_PARTICLES, min(_PARTICLES, _TRIAL_WORK // (_RUNS * steps)))
        while True:
            best = min(self._survivors(kinds, particles), key=price, default=None)
            # A filter that has collapsed understates what it needs, so it is tried again, larger.
            if best and best.noise < 2 * particles and best.least_share * particles > 5:
                return best
            if 8 * particles * _RUNS * steps * plain_cost > _MOST_TRIAL_WORK:
                return best or Filtering(kinds[0], step_cost(model, kinds[0]), math.inf, 1.0)
            particles *= 8

    def _survivors(self, kinds: list[dict[str, Any]], particles: int) -> Iterator[Filtering]:
        for options in kinds:
            key = str(options), particles
            try:
                if key not in self._runs:
                    self._runs[key] = _measure(self._problem, self._budget, options, particles)
                yield self._runs[key]
            except JobError as error:
                if error.code != "zero_likelihood" and options is kinds[0]:
                    raise


def _measure(
    problem: Problem[Any], budget: Budget, options: dict[str, Any], particles: int
) -> Filtering:
    method = {
        "name": "particle_filter",
        "particles": particles,
        "replicates": _RUNS,
        "summarize": False,
    }
    findings = trial(replace(problem, task="filter"), budget, **(method | options))
    estimates = findings.arrays["log_likelihood"]
    noise = float(np.var(np.maximum(estimates - estimates.max(), -1e9), ddof=1)) * particles
    cost = step_cost(problem.model, options)
    return Filtering(options, cost, noise, min(findings.fields["diagnostics"]["ess"]) / particles)
