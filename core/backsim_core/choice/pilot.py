"""Settle a particle method's proposal and size from trial runs."""

from typing import Any

from backsim_core.choice.samplers import TARGET_ESS, metropolis, plan_chains
from backsim_core.choice.trials import Contest
from backsim_core.filters.forward_pass import bytes_per_step
from backsim_core.jobs.method import Method, Options, Problem
from backsim_core.jobs.pilots import pilot_method
from backsim_core.jobs.protocol import Budget
from backsim_core.jobs.registry import METHODS
from backsim_core.language.structure import noiseless_states
from backsim_core.numerics.arrays import padded

_REPLICATES, _TRAJECTORIES, _STORED_NUMBERS = 32, 2048, 10_000_000
_LIKELIHOOD_ERRORS = {"filter": 0.05, "smooth": 0.12}
_LEAST_ESS, _LEAST_PARTICLES = 100, 1024
# Some tens of seconds of one core.
_MOST_WORK = 4e9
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
        plan = plan_chains if problem.options.name in ("pimh", "pgas", "pmmh") else _plan_passes
        chosen = plan(problem, budget) | given
        return with_default_target(_parsed(chosen), given).model_dump()

    return pilot_method(Options, choose, _parsed)


def _parsed(chosen: dict[str, Any]) -> Options:
    return METHODS[chosen["name"]].options.model_validate(chosen)


def _plan_passes(problem: Problem[Any], budget: Budget) -> dict[str, Any]:
    model, steps, first = problem.model, problem.series.steps, problem.options
    found = Contest(problem, budget).best(marginal=first.name.startswith("rb_"))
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
    if found.is_marginal:
        return chosen | {"name": first.name, "reason": first.reason}
    reason = f"In a pilot, {found.described} gave the least error for its cost."
    if problem.task == "smooth" and noiseless_states(model):
        return metropolis(problem, found, "pimh", reason)
    return (
        chosen
        | found.options
        | {"name": "ffbsi" if problem.task == "smooth" else "particle_filter", "reason": reason}
    )
