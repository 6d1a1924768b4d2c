"""Draw states and observations from the model: a forward pass with nothing to weigh."""

from typing import Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass, working_bytes
from backsim_core.jobs.method import Cost, Count, Findings, Method, Options, Problem, Unit, split
from backsim_core.jobs.protocol import Arrays, Budget, Slice
from backsim_core.jobs.summaries import by_name, statistics_of, summarise
from backsim_core.numerics.arrays import padded
from backsim_core.numerics.streams import new_stream

_STEPS_AT_ONCE = 256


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
    memory = 4 * paths + working_bytes(problem, count, min(steps, _STEPS_AT_ONCE))
    return Cost(memory, padded(count) * steps, "'trajectories'")


def _plan(problem: Problem[Simulate]) -> list[Unit]:
    # Drawing a number takes less time than sending it anywhere.
    return split(problem.options.trajectories, 1)


def _advance(problem: Problem[Simulate], unit: Unit, state: Arrays | None, budget: Budget) -> Slice:
    model, count = problem.model, len(unit.items)
    history = min(problem.series.steps, _STEPS_AT_ONCE)
    forward = ForwardPass(problem, Mode.SIMULATE, count, 0.0, history)
    shown = [
        *range(len(model.states)),
        *range(model.slot_count, model.slot_count + len(model.observed)),
    ]
    stream = new_stream(problem.seed, unit.serial)
    paths = np.empty((forward.steps, len(shown), count))
    for start in range(0, forward.steps, history):
        stop = min(start + history, forward.steps)
        for step in forward.run(stream, start, stop):
            budget.report(step / forward.steps)
        paths[start:stop] = forward.cloud.particles[: stop - start, shown, :count]
    return Slice(None, {"paths": paths}, 1.0)


def _combine(problem: Problem[Simulate], outputs: list[Arrays]) -> Findings:
    model, series = problem.model, problem.series
    states, observations = np.split(
        outputs[0]["paths"][series.first_step :], [len(model.states)], axis=1
    )
    fields: dict[str, Any] = {"diagnostics": {}}
    arrays: Arrays = {}
    for group, names, paths in (
        ("states", model.states, states),
        ("observations", model.observed, observations),
    ):
        fields[group] = summarise(names, statistics_of(paths), series) or None
        arrays |= by_name(group, names, paths.transpose(1, 2, 0))
    return Findings(fields, arrays)


METHOD = Method(Simulate, ["simulate"], _cost, _plan, _advance, _combine, weighs=lambda model: ())
