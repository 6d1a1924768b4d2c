"""Make a method of any `Chain`. A unit is a chain, and more draws go on from its last state."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from backsim_core.jobs.method import (
    NOT_A_FLAG,
    Cost,
    Count,
    Findings,
    Method,
    Options,
    Problem,
    Revision,
    Unit,
    split,
)
from backsim_core.jobs.protocol import Arrays, Budget, Slice, prefixed, under
from backsim_core.jobs.result import Task
from backsim_core.samplers.chain import Chain, RunningMoments
from backsim_core.samplers.posterior import Posterior, Remarks, final_state, thinning

_STORED_PATHS, _LEAST_STORED_PATHS, _STORED_NUMBERS = 2000, 200, 8_000_000
_DRAWS, _FIRST_ROUND, _MOST_DRAWS = 10_000, 1000, 200_000


class ChainOptions(Options):
    chains: Annotated[Count, Field(le=256)] = Field(default=4, description="Run in parallel.")
    warmup: Annotated[int, Field(ge=0, le=10**9), NOT_A_FLAG] | None = Field(
        default=None,
        description="Iterations in each chain that adapt, and are not kept: 1,000, or more for a "
        "random walk on many parameters.",
    )
    draws: Count | None = Field(
        default=None,
        description="Iterations kept from each chain: 10,000, or 1,000 at first with a target.",
    )
    target_ess: Count | None = Field(
        default=None,
        description="Add draws until each parameter has this bulk ESS and an R-hat under 1.01.",
    )
    target_mcse: Annotated[float, Field(gt=0, allow_inf_nan=False), NOT_A_FLAG] | None = Field(
        default=None,
        description="Add draws until each mean's Monte Carlo error is this share of its sd.",
    )
    max_draws: Count | None = Field(
        default=None, description="Where a target gives up, with a warning: 200,000 a chain."
    )
    trajectories: Count | None = Field(
        default=None,
        description="The most paths to store, evenly spaced, for the states' quantiles and the "
        "arrays: 2,000, or fewer for a long series. Means and sds use every draw.",
    )

    def usual_warmup(self, parameters: int) -> int:
        return 1000


def chain_method(
    options: type[ChainOptions],
    tasks: Sequence[Task],
    make_chain: Callable[[Problem[Any], int], Chain],
    iteration_cost: Callable[[Problem[Any]], Cost],
    remark: Callable[[Problem[Any], list[Arrays]], Remarks],
    resolve: Callable[[Problem[Any]], ChainOptions] = lambda problem: problem.options,
    **traits: Any,
) -> Method[Any]:
    """`remark` reads each chain's last checkpoint. `traits` are further fields of the `Method`."""
    return Method(
        options,
        tasks,
        partial(_cost, iteration_cost),
        lambda problem: split(problem.options.chains, problem.options.chains),
        partial(_advance, make_chain),
        partial(_combine, remark),
        lambda problem: _resolve(problem, resolve(problem)),
        extend=_extend,
        **traits,
    )


def _resolve(problem: Problem[Any], options: ChainOptions) -> ChainOptions:
    affordable = _STORED_NUMBERS // (problem.series.steps * len(problem.model.states))
    has_target = options.target_ess or options.target_mcse
    limit = options.max_draws or _MOST_DRAWS
    usual = options.usual_warmup(len(problem.free))
    defaults = {
        "warmup": usual if options.warmup is None else options.warmup,
        "trajectories": options.trajectories
        or min(_STORED_PATHS, max(_LEAST_STORED_PATHS, affordable)),
        "draws": options.draws or min(_FIRST_ROUND if has_target else _DRAWS, limit),
        "max_draws": limit if has_target else options.max_draws,
    }
    return options.model_copy(update=defaults)


def _cost(iteration_cost: Callable[[Problem[Any]], Cost], problem: Problem[Any]) -> Cost:
    options, model, each = problem.options, problem.model, iteration_cost(problem)
    draws = max(options.draws, options.max_draws or 0)
    paths = min(options.trajectories, options.chains * draws) + 20 * options.chains
    lines = len(model.parameters) + len(model.priors.definitions) + 4
    stored = 40 * (
        paths * problem.series.steps * len(model.states) + options.chains * draws * lines
    )
    work = options.chains * (options.warmup + draws) * each.work
    return Cost(max(stored, each.memory_bytes), work, f"{each.remedy}, 'draws' or 'chains'")


def _advance(
    make_chain: Callable[[Problem[Any], int], Chain],
    problem: Problem[Any],
    unit: Unit,
    state: Arrays | None,
    budget: Budget,
) -> Slice:
    options, model, steps = problem.options, problem.model, problem.series.steps
    chain = make_chain(problem, unit.serial)
    if state is None:
        chain.start(budget)
    else:
        chain.restore(under("chain", state))
        chain.iteration = int(state["iteration"])
        chain.stream[:], chain.renewals[:] = state["stream"], state["renewals"]
    states = chain.path[: len(model.states), :steps]
    of_states = RunningMoments(states.shape, state and under("states", state))
    of_parameters = (
        state["parameter_moments"].copy() if state else np.zeros((2, len(model.parameters)))
    )
    made: dict[str, list[Any]] = {"parameters": [], "paths": [], "ends": [], "path_draws": []}
    iterations, stride = options.warmup + options.draws, thinning(options)
    with np.errstate(over="ignore", invalid="ignore"):
        while True:
            chain.iterate(budget)
            if chain.is_warming_up:
                chain.renewals[:] = 0
            else:
                made["parameters"].append(chain.parameters.tolist())
                if of_states.count % stride == 0:
                    made["paths"].append(states.copy())
                    made["ends"].append(chain.path[: model.carried, steps - 1].copy())
                    made["path_draws"].append(of_states.count)
                of_states.add(*((states,) if chain.moments is None else chain.moments))
            chain.iteration += 1
            budget.report(chain.iteration / iterations)
            if chain.iteration == iterations or budget.spent():
                break
        output = {name: np.array(values) for name, values in made.items() if values}
        interim = _interim(problem, of_parameters, output.get("parameters"), of_states.count)
    state = {
        "iteration": np.array(chain.iteration),
        "stream": chain.stream,
        "renewals": chain.renewals,
    }
    state |= prefixed("states", of_states.checkpoint())
    state |= prefixed("chain", {name: array.copy() for name, array in chain.checkpoint().items()})
    if chain.iteration < iterations:
        state["parameter_moments"] = of_parameters
        return Slice(state, output, chain.iteration / iterations, interim=interim)
    state["undefined"] = np.frombuffer(chain.undefined_report().encode(), np.uint8)
    # Named by the draws so far, so that the states of successive rounds are not joined.
    return Slice(None, output | prefixed(f"after/{options.draws}", state), 1.0, interim=interim)


def _interim(problem: Problem[Any], moments: Any, new: Any, count: int) -> dict[str, Any] | None:
    """Fold the `new` draws into the mean and variance of all `count`."""
    if new is None:
        return None
    share, gap = len(new) / count, new.mean(axis=0) - moments[0]
    moments[1] = (1 - share) * (moments[1] + share * gap**2) + share * new.var(axis=0)
    moments[0] += share * gap
    pairs = zip(problem.model.parameters, moments.T.tolist(), strict=True)
    shown = {name: pair for name, pair in pairs if name in problem.free}
    return {"draws": count, "parameters": shown} if np.isfinite(moments).all() else None


def _combine(
    remark: Callable[[Problem[Any], list[Arrays]], Remarks],
    problem: Problem[Any],
    outputs: list[Arrays],
) -> Findings | Revision:
    options, posterior = problem.options, Posterior(problem, outputs)
    shortfall = posterior.shortfall()
    if shortfall > 1 and options.draws < options.max_draws:
        wanted = math.ceil(options.draws * min(max(1.15 * shortfall, 1.3), 5) / 100) * 100
        return _extend(problem, outputs, min(wanted, options.max_draws) - options.draws)
    return posterior.findings(
        remark(problem, [under("chain", state) for state in posterior.finals])
    )


def _extend(problem: Problem[Any], outputs: list[Arrays], more: int) -> Revision:
    options = problem.options
    with np.errstate(over="ignore", invalid="ignore"):
        states = [
            final_state(problem, output)
            | {
                "parameter_moments": np.stack(
                    [output["parameters"].mean(axis=0), output["parameters"].var(axis=0)]
                )
            }
            for output in outputs
        ]
    resumed = (options.warmup + options.draws) / (options.warmup + options.draws + more)
    return Revision(options.model_copy(update={"draws": options.draws + more}), states, resumed)
