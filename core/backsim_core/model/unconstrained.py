"""Map a point of R^d onto the free parameters' supports, and back."""

import math
from collections.abc import Iterator, Sequence

from backsim_core.ir.expressions import (
    ZERO,
    Expr,
    exp,
    floor,
    leaf,
    log,
    log1p,
    logistic,
    substitute,
    total,
    where,
)
from backsim_core.model.model import Draw, Model, joint_log_density
from backsim_core.model.structure import reads_any


def coordinates(free: Sequence[str]) -> list[Expr]:
    return [leaf("coordinate", name) for name in free]


def constrained(model: Model, free: Sequence[str]) -> tuple[list[Expr], Expr]:
    """Every parameter as a function of the coordinates, and the coordinates' log prior density.

    A limit may read earlier parameters, which keeps the Jacobian triangular. A fixed parameter
    whose prior reads a free one is conditioned on, as data would be.
    """
    values: dict[Expr, Expr] = {}
    log_jacobians = []
    for draw, parameter in _free_values(model, free):
        low, high = substitute(draw.limits, values)
        coordinate = leaf("coordinate", parameter.key)
        values[parameter], log_jacobian = _onto(draw, coordinate, low, high)
        log_jacobians.append(log_jacobian)
    moved = [draw for draw in model.priors.draws if reads_any(draw.log_density, values)]
    [log_prior] = substitute([joint_log_density(moved)], values)
    return substitute(model.parameter_leaves, values), log_prior + total(log_jacobians)


def unconstrained(model: Model, free: Sequence[str]) -> list[Expr]:
    """Each coordinate as a function of the parameters."""
    found = {}
    for draw, value in _free_values(model, free):
        low, high = draw.limits
        above = ZERO if low.number == -math.inf else log(value - low)
        below = ZERO if high.number == math.inf else log(high - value)
        is_unbounded = above is ZERO and below is ZERO
        found[value.key] = (
            value + 0.5 if draw.distribution.discrete else value if is_unbounded else above - below
        )
    return [found[name] for name in free]


def _free_values(model: Model, free: Sequence[str]) -> Iterator[tuple[Draw, Expr]]:
    return (
        (draw, value) for draw in model.priors.draws for value in draw.values if value.key in free
    )


def _onto(draw: Draw, coordinate: Expr, low: Expr, high: Expr) -> tuple[Expr, Expr]:
    """The value, and the log of its derivative."""
    if draw.distribution.discrete:
        # A whole number k stands for the interval [k, k + 1), over which its mass is spread.
        return floor(coordinate), ZERO
    if low.number == -math.inf and high.number == math.inf:
        return coordinate, ZERO
    if high.number == math.inf:
        value, log_jacobian = low + exp(coordinate), coordinate
    elif low.number == -math.inf:
        value, log_jacobian = high - exp(-coordinate), -coordinate
    else:
        value = low + (high - low) * logistic(coordinate)
        log_jacobian = log(high - low) - abs(coordinate) - 2 * log1p(exp(-abs(coordinate)))
    # Far out, rounding lands on the limit itself, where the model may not be defined.
    return value, where((low < value) & (value < high), log_jacobian, -math.inf)
