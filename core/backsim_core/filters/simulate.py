"""The task `simulate`. A parameter with no value is drawn from its prior, afresh for each path."""

from typing import Any, Literal

from pydantic import ConfigDict, Field

from backsim_core.filters.forward_pass import working_bytes
from backsim_core.filters.simulation import STEPS_AT_ONCE, Simulation
from backsim_core.jobs.method import Cost, Count, Findings, Method, Options, Problem, Unit, split
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.summaries import by_name, statistics_of, summarise, summarise_draws
from backsim_core.numerics.arrays import padded
from backsim_core.numerics.streams import new_stream


class Simulate(Options):
    """Independent paths of the states and observations."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "simulate", "trajectories": 100}]}
    )
    name: Literal["simulate"] = "simulate"
    trajectories: Count = Field(1, description="Paths to draw. With one, its mean is the path.")


def _cost(problem: Problem[Simulate]) -> Cost:
    model, count, steps = problem.model, problem.options.trajectories, problem.series.steps
    paths = 8 * count * steps * (len(model.states) + len(model.observed))
    memory = 4 * paths + working_bytes(problem, count, min(steps, STEPS_AT_ONCE))
    return Cost(memory, padded(count) * steps, "'trajectories'")


def _plan(problem: Problem[Simulate]) -> list[Unit]:
    # Drawing a number takes less time than sending it anywhere.
    return split(problem.options.trajectories, 1)


def _advance(problem: Problem[Simulate], unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
    simulation = Simulation(problem, len(unit.items))
    paths = simulation.run(new_stream(problem.seed, unit.serial), 0, budget.report)
    ends, parameters = simulation.last_lines()
    return Slice(None, {"paths": paths, "ends": ends, "parameters": parameters}, 1.0)


def _combine(problem: Problem[Simulate], outputs: list[Arrays]) -> Findings:
    [output], model, series = outputs, problem.model, problem.series
    rows, count = output["paths"][series.first_step :], len(model.states)
    states, observations = rows[:, :count], rows[:, count:]
    fields: dict[str, Any] = {"diagnostics": {}}
    arrays = by_name("parameters", problem.free, output["parameters"])
    drawn = zip(problem.free, output["parameters"], strict=True)
    fields["parameters"] = {name: summarise_draws(name, draws) for name, draws in drawn} or None
    for group, names, paths in (
        ("states", model.states, states),
        ("observations", model.observed, observations),
    ):
        fields[group] = summarise(names, statistics_of(paths), series) or None
        arrays |= by_name(group, names, paths.transpose(1, 2, 0))
    return Findings(fields, arrays, ends=output["ends"])


METHOD = Method(Simulate, ["simulate"], _cost, _plan, _advance, _combine, weighs=lambda model: ())
