"""Refuse a job that asks of a distribution what it cannot give."""

from backsim_core.algorithms.problem import Problem, by_leaf
from backsim_core.errors import JobError, ModelError
from backsim_core.ir.expressions import Expr, evaluate, leaves
from backsim_core.model.model import Draw, Model
from backsim_core.model.structure import reads_any


def screen_distributions(problem: Problem) -> None:
    model = problem.model
    for draw in model.priors.draws:
        _screen_tied_values(problem, draw)
        if problem.task == "sample" and draw.values[0].key in problem.free and _atoms(draw):
            raise _fault(
                draw,
                "A prior with a point mass cannot be sampled as it stands. Build it from parts: "
                "raw ~ Normal(0, 1) and b = max(raw, 0) for a limit, or on ~ Bernoulli(0.5) and "
                "b = on * raw for a mass at zero.",
            )
    if problem.task == "simulate":
        for draw in model.observation.draws:
            if not draw.distribution.can_be_drawn:
                raise _fault(draw, "LogDensity cannot be simulated. Name a distribution here.")
        return
    unknown = by_leaf(dict.fromkeys(problem.unknown))
    for draw in (*model.initial.draws, *model.transition.draws, *model.observation.draws):
        # Otherwise one particle's probability would be weighed against another's density.
        if any(a.kinds & {"current", "previous"} or reads_any(a, unknown) for a in _atoms(draw)):
            raise _fault(
                draw,
                "The limits at which a real number is censored must be known: constants, inputs "
                "or fixed parameters. To cap a state at an unknown level, use min or max.",
            )


def screen_forecast_draws(model: Model) -> None:
    drawn = [draw for draw in model.observation.draws if draw.distribution.can_be_drawn]
    roots = [*model.transition.expressions, *(node for draw in drawn for node in draw.inputs)]
    for node in leaves(roots, "column"):
        if node.key[0] in model.observed and node.key[0] not in model.drawn_columns:
            raise JobError(
                "invalid_job",
                f"There can be no forecast: the model reads '{node.key[0]}', which has a "
                "LogDensity and so cannot be simulated. Leave out 'horizon'.",
            )


def _atoms(draw: Draw) -> list[Expr]:
    return list(draw.distribution.atoms_of(draw.arguments))


def _fault(draw: Draw, reason: str) -> ModelError:
    return ModelError(reason, draw.site.line, draw.site.column)


def _screen_tied_values(problem: Problem, draw: Draw) -> None:
    if (chart := draw.distribution.chart) is None:
        return
    for field, given in (("parameters", problem.fixed), ("start", problem.start)):
        absent = [value.key for value in draw.values if value.key not in given]
        if 0 < len(absent) < len(draw.values):
            raise JobError(
                "invalid_parameter",
                f"'{field}' must give all of {draw.site} or none, but lacks {absent[0]}.",
            )
        holds = draw.is_on_chart
        if not absent and evaluate([holds], by_leaf(given))[holds] != 1:
            message = f"In '{field}', the value for {draw.site} must be {chart.text}."
            raise JobError("invalid_parameter", message)
