"""Carry the last row's states forward: exactly where the model allows, else by simulation."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from backsim_core.algorithms.kalman.kalman import Kalman
from backsim_core.algorithms.outputs import normal_output_statistics, output_values
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.forward_loop import ESS
from backsim_core.algorithms.smc.simulation import Simulation
from backsim_core.algorithms.statistics import normal_statistics, statistics_of
from backsim_core.data.series import Series
from backsim_core.methods.filtering.diagnostics import collapse_warnings
from backsim_core.methods.method import Findings
from backsim_core.methods.summaries import (
    by_name,
    summarise,
    summarise_normal_outputs,
    summarise_outputs,
)
from backsim_core.model.linear import not_linear_gaussian
from backsim_core.model.model import Model
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.streams import Stream, new_stream
from backsim_core.predictive.draws import (
    PREDICTIVE_STREAM,
    at_one_point,
    carried_at,
    parameter_draws,
    state_paths,
)
from backsim_core.predictive.one_step import exact_predictions, guided_filter, is_linear_gaussian
from backsim_core.protocol.result import JobWarning

_DRAWS, _LEAST_DRAWS, _NUMBERS = 20_000, 1000, 4_000_000
_STORED_DRAWS = 2000
_FILTER_WORK = 200_000_000


def forecast_draws(model: Model, horizon: int) -> int:
    return max(
        _LEAST_DRAWS, min(_DRAWS, _NUMBERS // (horizon * (len(model.states) + len(model.observed))))
    )


def add_forecast(problem: Problem, ahead: Series, findings: Findings) -> None:
    model, series = problem.model, problem.series
    stream = new_stream(problem.seed, PREDICTIVE_STREAM, 1)
    varying = parameter_draws(problem, findings)
    fixed = problem if varying else at_one_point(problem, findings)
    count = forecast_draws(model, ahead.rows - series.rows)
    ends = _last_states(fixed, findings, count, stream)
    count = ends.shape[1] * (1 if problem.task == "simulate" else max(1, count // ends.shape[1]))
    chosen = np.arange(count) * ends.shape[1] // count
    simulation = Simulation(replace(fixed, series=ahead), count)
    earlier = (
        {name: findings.arrays[f"observations/{name}"] for name in model.observed}
        if problem.task == "simulate"
        else {}
    )
    of_paths = {name: draws[chosen] for name, draws in varying.items()}
    simulation.stand_at(series.steps, ends[:, chosen], of_paths, earlier)
    paths = simulation.run(stream, series.steps, lambda share: None)
    statistics = statistics_of(paths)
    reads_its_past = any(
        node.key[0] in model.observed and node.key[1] for node in model.columns_read
    )
    longer, states = replace(fixed, series=ahead), len(model.states)
    derived = output_values(longer, series.steps, paths[:, :states], of_paths)
    outputs = summarise_outputs(model, statistics_of(derived))
    if (
        not varying
        and problem.task != "simulate"
        and not reads_its_past
        and is_linear_gaussian(model)
    ):
        statistics, of_outputs = _exact_statistics(longer, series, stream)
        outputs = summarise_normal_outputs(model, of_outputs)
    future = replace(
        ahead, first_step=0, labels=ahead.labels[series.rows :], rows_before=series.rows
    )
    summary: dict[str, Any] = {"time": list(future.labels), "outputs": outputs}
    stride = 1 if problem.task == "simulate" else max(1, count // _STORED_DRAWS)
    drawn = [states + model.observed.index(name) for name in model.drawn_columns]
    for group, names, lines in (
        ("states", model.states, list(range(states))),
        ("observations", model.drawn_columns, drawn),
    ):
        summary[group] = summarise(names, statistics[:, lines], future)
        stored = paths[:, lines, ::stride]
        findings.arrays |= by_name(f"forecast/{group}", names, stored.transpose(1, 2, 0))
    stored = derived[..., ::stride].transpose(1, 2, 0)
    findings.arrays |= by_name("forecast/outputs", model.output_names, stored)
    findings.fields["forecast"] = summary


def _last_states(problem: Problem, findings: Findings, count: int, stream: Stream) -> Floats:
    """Joint draws of the carried slots, in the order of the stored paths if those are used."""
    model, series = problem.model, problem.series
    if not problem.free and problem.task != "simulate" and not_linear_gaussian(model) is None:
        kalman = Kalman(problem)
        kalman.filter()
        return kalman.draw_last(stream, count)
    if findings.ends is not None:
        return findings.ends
    paths = state_paths(problem, findings)
    if paths is not None and paths.shape[1] >= _LEAST_DRAWS:
        ends = carried_at(problem, paths, [series.rows - 1])[..., 0]
        if not np.isnan(ends).any():
            return ends
    particles = max(_LEAST_DRAWS, min(5 * _DRAWS, _FILTER_WORK // series.steps))
    forward = guided_filter(problem, particles, 0.5, 2)
    for _ in forward.run(stream):
        pass
    last = forward.particles_at(series.steps - 1)[:, :particles]
    weights = np.cumsum(np.exp(last[-1]))
    ends = last[
        : model.carried, np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1])
    ]
    is_collapsed = collapse_warnings(problem, forward.cloud.records[-1:, ESS])
    if is_collapsed or _disagrees(problem, findings, ends):
        message = (
            "The forecast starts from a particle filter that does not match this result's last "
            "row, so it may be off. Use the task 'smooth' with 1,000 trajectories or more."
        )
        findings.warnings.append(JobWarning(code="approximation", message=message))
    return ends


def _disagrees(problem: Problem, findings: Findings, ends: Annotated[Floats, "slot draw"]) -> bool:
    for name, draws in zip(problem.model.states, ends, strict=False):
        if summary := (findings.fields.get("states") or {}).get(name):
            mean, sd = summary["mean"][-1], summary["sd"][-1]
            if max(abs(draws.mean() - mean), abs(draws.std() - sd)) > 0.3 * max(
                sd, draws.std()
            ) + 1e-9 * abs(mean):
                return True
    return False


def _exact_statistics(problem: Problem, series: Series, stream: Stream) -> tuple[Floats, Floats]:
    """With the observations missing, the Kalman filter's states are the forecast.

    The statistics of the states and observations, and those of the outputs.
    """
    kalman = Kalman(problem)
    kalman.filter()
    means, factors = kalman.filtered_factors(np.arange(series.steps, problem.series.steps))
    states = normal_statistics(means, (factors**2).sum(axis=-1))[:, : len(problem.model.states)]
    with np.errstate(all="ignore"):
        observations = exact_predictions(problem, kalman, stream).statistics[series.rows :]
    outputs = normal_output_statistics(problem, series.steps, means, factors)
    return np.concatenate([states, observations], axis=1), outputs
