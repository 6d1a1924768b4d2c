"""Settle a particle method's proposal and size, and for `sample` the sampler, from trial runs."""

import math
from dataclasses import replace
from typing import Any

from backsim_core.choice.trials import Filtering, best_filter, trial
from backsim_core.errors import JobError
from backsim_core.filters.forward_pass import bytes_per_step
from backsim_core.jobs.method import Method, Options, Problem
from backsim_core.jobs.pilots import pilot_method
from backsim_core.jobs.protocol import Budget
from backsim_core.jobs.registry import METHODS, usable_methods
from backsim_core.language.structure import noiseless_states
from backsim_core.numerics.arrays import padded
from backsim_core.samplers.pmmh import most_particles
from backsim_core.samplers.random_walk import warmup_for
from backsim_core.samplers.starting import find_mode

TARGET_ESS = 1000
_REPLICATES, _TRAJECTORIES, _STORED_NUMBERS = 32, 2048, 10_000_000
_LIKELIHOOD_ERRORS = {"filter": 0.05, "smooth": 0.12}
_LEAST_ESS, _LEAST_PARTICLES = 100, 1024
# Each is some tens of seconds of one core, and about a second for the Gibbs trial.
_MOST_WORK, _MOST_CHAIN_WORK, _GIBBS_TRIAL_WORK = 4e9, 4e10, 1.2e8
_MOST_BYTES = 2**30
_PILOTED = ("particle_filter", "rb_particle_filter", "ffbsi", "rb_ffbsi", "pimh", "pgas", "pmmh")
_LEFT_TO_THE_USER = {
    "target_mcse",
    "target_ess",
    "summarize",
    "chains",
    "warmup",
    "draws",
    "max_draws",
    "trajectories",
}


def needs_pilot(options: Options, given: dict[str, Any]) -> bool:
    return options.name in _PILOTED and set(given) <= _LEFT_TO_THE_USER


def with_default_target(options: Options, given: dict[str, Any]) -> Options:
    has_length = {"draws", "target_ess", "target_mcse"} & set(given)
    if has_length or "target_ess" not in type(options).model_fields:
        return options
    return options.model_copy(update={"target_ess": TARGET_ESS})


def automatic_pilot(given: dict[str, Any]) -> Method[Any]:
    def choose(problem: Problem[Any], budget: Budget) -> dict[str, Any]:
        plan = _plan_chains if problem.options.name in ("pimh", "pgas", "pmmh") else _plan_passes
        chosen = plan(problem, budget) | given
        return with_default_target(_parsed(chosen), given).model_dump()

    return pilot_method(Options, choose, _parsed)


def _parsed(chosen: dict[str, Any]) -> Options:
    return METHODS[chosen["name"]].options.model_validate(chosen)


def _described(found: Filtering) -> str:
    look_ahead = " with a look-ahead" if found.options.get("auxiliary") else ""
    return f"the proposal '{found.options['proposal']}'{look_ahead}"


def _plan_passes(problem: Problem[Any], budget: Budget) -> dict[str, Any]:
    model, steps, first = problem.model, problem.series.steps, problem.options
    found = best_filter(problem, budget, marginal=first.name.startswith("rb_"))
    wanted = found.particles_for(_REPLICATES * _LIKELIHOOD_ERRORS[problem.task] ** 2, _LEAST_ESS)
    affordable = min(
        _MOST_WORK / (_REPLICATES * steps * found.cost), _MOST_BYTES / bytes_per_step(model, 16)
    )
    chosen: dict[str, Any] = {
        "particles": padded(int(max(128, min(max(wanted, _LEAST_PARTICLES), affordable)))),
        "replicates": _REPLICATES,
    }
    if problem.task == "smooth":
        chosen["trajectories"] = max(
            4 * _REPLICATES, min(_TRAJECTORIES, _STORED_NUMBERS // (steps * len(model.states)))
        )
    if "name" in found.options:
        return chosen | {"name": first.name, "reason": first.reason}
    reason = f"In a pilot, {_described(found)} gave the least error for its cost."
    if problem.task == "smooth" and noiseless_states(model):
        return _metropolis(problem, found, "pimh", reason)
    return (
        chosen
        | found.options
        | {"name": "ffbsi" if problem.task == "smooth" else "particle_filter", "reason": reason}
    )


def _metropolis(problem: Problem[Any], found: Filtering, name: str, reason: str) -> dict[str, Any]:
    steps = problem.series.steps
    particles = padded(int(max(32, min(found.noise, most_particles(problem)))))
    chosen = {"name": name, "particles": particles, "reason": reason}
    chosen |= {"marginalize": True} if "name" in found.options else found.options
    warmup = 50 if name == "pimh" else warmup_for(len(problem.free))
    chosen |= {"states": "weighted"} if name == "pimh" else {}
    return chosen | _lengths(warmup, particles * steps * found.cost)


def _lengths(warmup: int, work_per_iteration: float) -> dict[str, Any]:
    """A job that nobody sized must end in minutes, with a warning if need be."""
    affordable = 1000 * int(max(1, min(200, _MOST_CHAIN_WORK / (4000 * work_per_iteration))))
    return {"warmup": min(warmup, affordable // 2), "max_draws": affordable}


def _plan_chains(problem: Problem[Any], budget: Budget) -> dict[str, Any]:
    model, steps, size = problem.model, problem.series.steps, len(problem.free)
    at_mode = replace(problem, fixed=find_mode(problem, budget)[1], start={})
    can_marginalise = problem.task == "sample" and "rb_particle_filter" in usable_methods(
        "filter", model
    )
    found = best_filter(at_mode, budget, can_marginalise)
    how = "its linear states integrated out" if "name" in found.options else _described(found)
    if problem.task == "smooth":
        return _metropolis(
            problem,
            found,
            "pimh",
            f"Some states have no noise of their own, so whole filters, with {how}, compete.",
        )
    metropolis = _metropolis(
        problem,
        found,
        "pmmh",
        f"In a pilot, a filter with {how} promised the most draws for its cost.",
    )
    if noiseless_states(model):
        return metropolis
    # A well-tuned random walk with a noisy likelihood takes about this many steps for each draw.
    metropolis_work = (6 + 4 * size) * max(found.noise, 16) * steps * found.cost
    plain = (
        best_filter(at_mode, budget, marginal=False, may_look_ahead=False)
        if found.options.get("auxiliary") or "name" in found.options
        else found
    )
    particles = padded(int(min(512, max(16 + 20 * plain.noise / steps, 0.5 / plain.least_share))))
    work = steps * (plain.cost * particles * 2 + 15 * size)
    gibbs = {"name": "pgas", "particles": particles, "proposal": plain.options["proposal"]}
    draws = int(max(100, min(2000, _GIBBS_TRIAL_WORK / (3 * work))))
    try:
        summaries = trial(
            problem, budget, **gibbs, chains=2, warmup=draws // 2, draws=draws, trajectories=2
        ).fields["parameters"]
    except JobError:
        return metropolis
    ess = min((summaries[name].ess_bulk or 1.0 for name in problem.free), default=math.inf)
    # So few effective draws would flatter a chain that has not yet seen its whole range.
    if 2 * draws * work / (ess if ess > 20 else ess / 4) > metropolis_work:
        return metropolis
    reason = (
        f"In a pilot, particle Gibbs with {_described(plain)} gave the most draws for its cost."
    )
    return gibbs | {"reason": reason} | _lengths(1000, work)
