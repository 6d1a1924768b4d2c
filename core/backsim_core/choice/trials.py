"""Short, seeded runs that show what a model and its data need. Costs are counted, not timed."""

import math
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
from backsim_core.language.expressions import ROW_KINDS, in_order
from backsim_core.language.model import Model
from backsim_core.numerics.streams import new_stream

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


def step_cost(model: Model, proposal: Any, auxiliary: bool = False) -> float:
    """Of one particle-step, where about 1 is that of the simplest model."""
    mover = Mover(model, Noise())
    slots, log_weight = mover.move(proposal)
    nodes = in_order([*slots, log_weight, *([mover.look_ahead()[0]] if auxiliary else [])])
    varying = [node.op for node in nodes if not node.kinds <= ROW_KINDS]
    operations = sum(
        1 if op in _PLAIN else _OPERATION_COSTS.get(op, _FUNCTION_COST) for op in varying
    )
    return (_STEP_COST * (1 + auxiliary) + operations) / 250


@dataclass(frozen=True)
class Filtering:
    """How one kind of filter fares on this data."""

    options: dict[str, Any]
    cost: float
    noise: float
    """The variance of the log-likelihood, times the particles."""
    least_share: float
    """Of the particles that count at the worst row."""

    def particles_for(self, variance: float, least_ess: float) -> float:
        return max(self.noise / variance, least_ess / self.least_share)


def best_filter(
    problem: Problem[Any], budget: Budget, marginal: bool, may_look_ahead: bool = True
) -> Filtering:
    """At the parameters that `problem` fixes."""
    model = problem.model
    kinds: list[dict[str, Any]] = [{"proposal": "model" if model.proposal.draws else "bootstrap"}]
    if can_linearise(model) and not model.proposal.draws:
        kinds += [
            {"proposal": "linearized", "auxiliary": ahead} for ahead in {False, may_look_ahead}
        ]
    candidates = [(kind, step_cost(model, **kind)) for kind in kinds]
    if marginal:
        # Its quantiles and means are closer for the same likelihood, so it is charged nothing more.
        candidates.insert(0, ({"name": "rb_particle_filter"}, candidates[0][1] / 2))
    particles = max(
        _LEAST_PARTICLES, min(_PARTICLES, _TRIAL_WORK // (_RUNS * problem.series.steps))
    )
    while True:
        measured, failure = [], None
        for options, cost in candidates:
            try:
                measured.append(_measure(problem, budget, options, cost, particles))
            except JobError as error:
                if error.code != "zero_likelihood" and not measured and not failure:
                    raise
                failure = failure or error
        best = min(
            measured, key=lambda found: found.cost * found.particles_for(0.1, 50), default=None
        )
        # A filter that has collapsed understates what it needs, so it is tried again, larger.
        is_reliable = (
            best is not None and best.noise < 2 * particles and best.least_share * particles > 5
        )
        if (
            is_reliable
            or 8 * particles * _RUNS * problem.series.steps * candidates[0][1] > _MOST_TRIAL_WORK
        ):
            return best or Filtering(*candidates[0], math.inf, 1.0)
        particles *= 8


def _measure(
    problem: Problem[Any], budget: Budget, options: dict[str, Any], cost: float, particles: int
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
    return Filtering(options, cost, noise, min(findings.fields["diagnostics"]["ess"]) / particles)
