"""Particle Gibbs with ancestor sampling as a method. A unit is a chain."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from backsim_core.filters.forward_pass import working_bytes
from backsim_core.jobs.method import (
    NOT_A_FLAG,
    Cost,
    Count,
    Findings,
    Method,
    Options,
    Problem,
    Unit,
    by_leaf,
    split,
)
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.result import JobWarning
from backsim_core.jobs.summaries import by_name, statistics_of, summarise
from backsim_core.language.expressions import Expr, evaluate
from backsim_core.language.structure import (
    linking_and_observed_draws,
    no_transition_density,
    reads_any,
)
from backsim_core.numerics.arrays import Floats, padded
from backsim_core.samplers.convergence import mixing_warnings, posterior_summary
from backsim_core.samplers.gibbs_chain import GibbsChain
from backsim_core.samplers.starting import LEAST_PARTICLES

_STORED_PATHS, _LEAST_STORED_PATHS, _STORED_NUMBERS = 2000, 200, 8_000_000
_LEAST_UPDATE_RATE = 0.02


class Pgas(Options):
    """Posterior draws of the parameters and states, by particle Gibbs with ancestor sampling."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"name": "pgas", "particles": 20, "chains": 4, "draws": 20000}]
        }
    )
    name: Literal["pgas"] = "pgas"
    particles: Annotated[Count, Field(ge=2)] = Field(20, description="Particles in each sweep.")
    chains: Annotated[Count, Field(le=256)] = Field(4, description="Run in parallel.")
    warmup: Annotated[int, Field(ge=0, le=10**9), NOT_A_FLAG] = Field(
        1000, description="Iterations in each chain that adapt, and are not kept."
    )
    draws: Count = Field(10_000, description="Iterations kept from each chain.")
    thin_states: Count | None = Field(
        None,
        description="Store the states of one draw in this many, for quantiles and arrays. Their "
        "means and sds use every draw. By default about 2,000 paths are stored.",
    )


def _resolve(problem: Problem[Pgas]) -> Pgas:
    options = problem.options
    affordable = _STORED_NUMBERS // (problem.series.steps * len(problem.model.states))
    paths = min(_STORED_PATHS, max(_LEAST_STORED_PATHS, affordable))
    thinning = options.thin_states or math.ceil(options.chains * options.draws / paths)
    return options.model_copy(update={"thin_states": thinning})


def _cost(problem: Problem[Pgas]) -> Cost:
    options, model, steps = problem.options, problem.model, problem.series.steps
    iterations = options.warmup + options.draws
    paths = math.ceil(options.draws / (options.thin_states or 1)) * steps * len(model.states)
    series = len(model.parameters) + len(model.priors.definitions) + 4
    stored = 32 * options.chains * (paths + iterations * series)
    histories = sum(
        working_bytes(problem, count, steps)
        for count in (options.particles, max(options.particles, LEAST_PARTICLES))
    )
    work = options.chains * iterations * steps * (padded(options.particles) + 8 * len(problem.free))
    return Cost(max(stored, histories), work, "'particles', 'draws' or 'chains'")


def _plan(problem: Problem[Pgas]) -> list[Unit]:
    return split(problem.options.chains, problem.options.chains)


def _advance(problem: Problem[Pgas], unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
    options = problem.options
    chain = GibbsChain(problem, unit.serial, options.particles, options.warmup)
    mean, squares = moments = np.zeros((2, *chain.states.shape))
    if state is None:
        chain.start(budget)
    else:
        chain.restore(state)
        moments[:] = state["moments"]
    parameters, paths = [], []
    iterations = options.warmup + options.draws
    with np.errstate(over="ignore", invalid="ignore"):
        while True:
            chain.iterate(budget)
            if (kept := chain.iteration - options.warmup) > 0:
                parameters.append(chain.parameters.tolist())
                if (kept - 1) % (options.thin_states or 1) == 0:
                    paths.append(chain.states.copy())
                gap = chain.states - mean
                mean += gap / kept
                squares += gap * (chain.states - mean)
            budget.report(chain.iteration / iterations)
            if chain.iteration == iterations or budget.spent():
                break
    output = {
        name: np.array(made)
        for name, made in (("parameters", parameters), ("paths", paths))
        if made
    }
    if chain.iteration < iterations:
        return Slice(
            chain.checkpoint() | {"moments": moments}, output, chain.iteration / iterations
        )
    undefined = chain.parameter_step.undefined_report(chain.stream).encode()
    output |= {
        "moments": moments,
        "renewals": chain.renewals,
        "undefined": np.frombuffer(undefined, np.uint8),
    }
    return Slice(None, output, 1.0)


def _combine(problem: Problem[Pgas], outputs: list[Arrays]) -> Findings:
    options, series, states = problem.options, problem.series, problem.model.states
    rows = slice(series.first_step, None)
    paths, moments, renewals, parameters = (
        np.stack([output[name] for output in outputs])
        for name in ("paths", "moments", "renewals", "parameters")
    )
    paths, (means, squares) = paths[..., rows], moments[..., rows].transpose(1, 0, 3, 2)
    statistics = statistics_of(np.ascontiguousarray(paths.reshape(-1, *paths.shape[2:]).T))
    with np.errstate(over="ignore", invalid="ignore"):
        statistics[..., 0] = means.mean(axis=0)
        statistics[..., 1] = squares.mean(axis=0) / options.draws + means.var(axis=0)
    draws = _named_draws(problem, parameters)
    summaries = {name: posterior_summary(name, values) for name, values in draws.items()}
    update_rates = renewals.mean(axis=0) / options.draws
    fields: dict[str, Any] = {
        "states": summarise(states, statistics, series),
        "parameters": summaries or None,
        "diagnostics": {"update_rate": update_rates[rows].tolist()},
    }
    warnings = mixing_warnings({name: summaries[name] for name in problem.free}, options.chains)
    warnings += _path_warnings(problem, update_rates) + _undefined_warnings(outputs)
    arrays = by_name("states", states, paths.transpose(2, 0, 1, 3))
    return Findings(fields, arrays | by_name("parameters", list(draws), draws.values()), warnings)


def _named_draws(problem: Problem[Pgas], parameters: Floats) -> dict[str, Floats]:
    """The free parameters, and the single numbers that the model derives from them."""
    model = problem.model
    draws = dict(zip(model.parameters, parameters.transpose(2, 0, 1), strict=True))
    free = by_leaf(dict.fromkeys(problem.free))
    derived = {
        entry.name: entry.value
        for entry in model.priors.definitions
        if isinstance(entry.value, Expr) and reads_any(entry.value, free)
    }
    values = evaluate(derived.values(), by_leaf(draws))
    return {name: draws[name] for name in problem.free} | {
        name: values[node] for name, node in derived.items()
    }


def _path_warnings(problem: Problem[Pgas], update_rates: Floats) -> list[JobWarning]:
    worst = int(np.argmin(update_rates))
    if update_rates[worst] >= _LEAST_UPDATE_RATE:
        return []
    message = (
        f"The state at {problem.series.place(worst)} changed in only {update_rates[worst]:.1%} of "
        "the sweeps, so it may be far off. Check that row for an outlier, or use more particles."
    )
    return [JobWarning(code="collapsed_paths", message=message)]


def _undefined_warnings(outputs: list[Arrays]) -> list[JobWarning]:
    reports = [output["undefined"].tobytes().decode() for output in outputs]
    if not any(reports):
        return []
    message = (
        "The model is undefined for some parameter values that the priors allow, and these were "
        f"given no probability. Narrow the priors to say so. {max(reports, key=len)}"
    )
    return [JobWarning(code="undefined_density", message=message)]


METHOD = Method(
    Pgas,
    ["sample", "smooth"],
    _cost,
    _plan,
    _advance,
    _combine,
    resolve=_resolve,
    obstacle=no_transition_density,
    weighs=linking_and_observed_draws,
)
