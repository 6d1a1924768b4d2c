"""Choose and size a particle sampler, by what each would spend for one effective draw."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from backsim_core.choice.trials import MARGINAL, Contest, Filtering, step_cost, trial
from backsim_core.errors import JobError
from backsim_core.filters.options import can_linearise
from backsim_core.jobs.method import Problem
from backsim_core.jobs.protocol import Budget
from backsim_core.jobs.registry import usable_methods
from backsim_core.language.structure import noiseless_states
from backsim_core.numerics.arrays import padded
from backsim_core.samplers.pmmh import most_particles
from backsim_core.samplers.random_walk import warmup_for
from backsim_core.samplers.starting import find_mode

TARGET_ESS = 1000
# About a second of one core, half a minute, and five minutes.
_TRIAL_WORK, _QUICK_WORK, _MOST_WORK = 1.2e8, 4e9, 4e10


class _Gibbs(NamedTuple):
    options: dict[str, Any]
    described: str
    step_cost: float
    """For each particle and row of a sweep."""


def plan_chains(problem: Problem[Any], budget: Budget) -> dict[str, Any]:
    model, steps, size = problem.model, problem.series.steps, len(problem.free)
    contest = Contest(replace(problem, fixed=find_mode(problem, budget)[1], start={}), budget)
    can_marginalise = problem.task == "sample" and MARGINAL["name"] in usable_methods(
        "filter", model
    )
    found = contest.best(can_marginalise)
    if problem.task == "smooth":
        reason = "Some states have no noise of their own, so whole filters, with {}, compete."
        return metropolis(problem, found, "pimh", reason.format(found.described))
    reason = "In a pilot, {} gave the most draws for its cost."
    chosen = metropolis(problem, found, "pmmh", reason.format(f"a filter with {found.described}"))
    if noiseless_states(model):
        return chosen
    # A well-tuned random walk with a noisy likelihood takes about this many steps for each draw.
    least = (6 + 4 * size) * max(found.noise, 16) * steps * found.cost
    for gibbs in _gibbs_samplers(problem, contest.best(False, False), can_marginalise):
        work = steps * (gibbs.step_cost * gibbs.options["particles"] + 15 * size)
        if (price := work * _sweeps_per_draw(problem, budget, gibbs, work)) <= least:
            least, chosen = price, gibbs.options | _lengths(1000, work)
            chosen["reason"] = reason.format(gibbs.described)
        if least * TARGET_ESS < _QUICK_WORK:
            break
    return chosen


def _gibbs_samplers(
    problem: Problem[Any], plain: Filtering, can_marginalise: bool
) -> Iterator[_Gibbs]:
    """After the first come those for states so tied together that more particles help little."""
    model = problem.model
    wanted = max(8 + 12 * plain.noise / problem.series.steps, 0.25 / plain.least_share)
    options = {"name": "pgas", "proposal": plain.options["proposal"]}
    options["particles"] = padded(int(min(512, wanted)))
    yield _Gibbs(options, f"particle Gibbs with {plain.described}", 2 * plain.cost)
    if can_linearise(model) and "pgrbs" in usable_methods("sample", model):
        options = {"name": "pgrbs", "proposal": "linearized", "particles": 16}
        yield _Gibbs(options, "refreshed particle Gibbs", 3 * step_cost(model, options))
    if can_marginalise:
        options = {"name": "pgas", "marginalize": True, "particles": 32}
        described = "particle Gibbs with the linear states integrated out"
        yield _Gibbs(options, described, 3 * step_cost(model, MARGINAL))


def _sweeps_per_draw(problem: Problem[Any], budget: Budget, gibbs: _Gibbs, work: float) -> float:
    draws = int(max(100, min(2000, _TRIAL_WORK / (3 * work))))
    lengths = {"chains": 2, "warmup": draws // 2, "draws": draws, "trajectories": 2}
    try:
        summaries = trial(problem, budget, **gibbs.options, **lengths).fields["parameters"]
    except JobError:
        return math.inf
    ess = min((summaries[name].ess_bulk or 1.0 for name in problem.free), default=math.inf)
    # So few effective draws would flatter a chain that has not yet seen its whole range.
    return 2 * draws / (ess if ess > 20 else ess / 4)


def metropolis(problem: Problem[Any], found: Filtering, name: str, reason: str) -> dict[str, Any]:
    particles = padded(int(max(32, min(found.noise, most_particles(problem)))))
    chosen = {"name": name, "particles": particles, "reason": reason}
    chosen |= {"marginalize": True} if found.is_marginal else found.options
    warmup = 50 if name == "pimh" else warmup_for(len(problem.free))
    chosen |= {"states": "weighted"} if name == "pimh" else {}
    return chosen | _lengths(warmup, particles * problem.series.steps * found.cost)


def _lengths(warmup: int, work_per_iteration: float) -> dict[str, Any]:
    """A job that nobody sized must end in minutes, with a warning if need be."""
    affordable = 1000 * int(max(1, min(200, _MOST_WORK / (4000 * work_per_iteration))))
    return {"warmup": min(warmup, affordable // 2), "max_draws": affordable}
