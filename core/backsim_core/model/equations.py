"""A model's linear part as equations: each value a constant plus multiples of earlier ones.

The equations keep the model's own stages, so substeps and lags stay sparse, and singular noise
needs no special case. Their coefficients may read parameters, data and sampled slots.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from backsim_core.ir.expressions import (
    ONE,
    ZERO,
    Expr,
    apply,
    every,
    in_order,
    leaf,
    log,
    substitute,
    total,
    where,
)
from backsim_core.model.distributions.joint import cholesky
from backsim_core.model.distributions.starts import DIFFUSE
from backsim_core.model.linear import is_gaussian, linear_part, means, not_linear_gaussian
from backsim_core.model.model import Draw, Model, joint_log_density, slots

Affine = dict[Expr, Expr]
"""The coefficient of each variable. The constant is the coefficient of ONE."""


class Equation(NamedTuple):
    target: Expr
    """A current slot or a data column."""
    terms: Affine
    """Over linear slots and `shock` leaves, which are independent standard normals.
    A diffuse slot has none."""
    seen: Expr | None
    """The value that data or a sampled slot gives it; None for a linear slot."""
    draw: Draw | None = None
    own_noise: Expr = ZERO
    """The coefficient of the shock that no earlier equation shares."""


@dataclass(frozen=True, eq=False)
class Stage:
    """The first step, or any later one, with its observations."""

    equations: list[Equation]
    shocks: int
    plain: list[Draw]
    """The statements that have nothing to do with the linear part."""
    log_observed: Expr
    """The log density of the plain observations. NaN where an equation's arguments are invalid."""


@dataclass(frozen=True, eq=False)
class System:
    first: Stage
    later: Stage
    inherited: list[int]
    """The linear slots that the next step reads: the Kalman filter's state."""
    is_conditional: bool
    """Whether any slot is sampled."""


@lru_cache(maxsize=64)
def linear_system(model: Model) -> System:
    first, later = _stage(model, is_first=True), _stage(model, is_first=False)
    read = {v.key for equation in later.equations for v in equation.terms if v.op == "previous"}
    return System(first, later, sorted(read), not_linear_gaussian(model) is not None)


def _stage(model: Model, is_first: bool) -> Stage:
    part = linear_part(model)
    block, linear = (
        (model.initial, part.initial) if is_first else (model.transition, part.transition)
    )
    variables = {leaf(kind, slot) for kind in ("current", "previous") for slot in linear}
    observations = [] if is_first and model.starts_early else model.observation.draws
    roots = [m for draw in (*block.draws, *observations) if is_gaussian(draw) for m in means(draw)]
    forms = affine_forms([*roots, *(state.value for _, state in block.computed)], variables)
    equations: list[Equation] = []
    plain, valid, jacobians, shocks = [], [], [], 0
    for draws, computed in ((block.draws, block.computed), (observations, ())):
        for draw in draws:
            if draw.distribution is DIFFUSE:
                equations.append(Equation(draw.values[0], {}, None, draw))
                continue
            involved = is_gaussian(draw) and any(mean in forms for mean in means(draw))
            if not involved and variables.isdisjoint(draw.values):
                plain.append(draw)
                continue
            sd_or_cov = draw.arguments[1]
            factor = cholesky(sd_or_cov)[0] if draw.distribution.joint else [[sd_or_cov]]
            for value, mean, row in zip(draw.values, means(draw), factor, strict=True):
                noise = {leaf("shock", shocks + place): scale for place, scale in enumerate(row)}
                seen = None if value in variables else value
                if draw.distribution.name == "LogNormal":
                    seen = log(value)
                    jacobians.append(where(draw.any_present, -seen, 0))
                terms = forms.get(mean, {ONE: mean}) | noise
                equations.append(Equation(value, terms, seen, draw, row[-1]))
            shocks += len(draw.values)
            valid.append(~draw.any_present | every(r.condition for r in draw.requirements()))
        equations += [
            Equation(slot, forms.get(state.value, {ONE: state.value}), None)
            for slot, state in computed
            if slot in variables
        ]
    observed = total([*jacobians, joint_log_density([d for d in plain if d in observations])])
    observed += where(every(valid), 0, math.nan)
    # With no row before it, the first row's state stands in for its own past.
    own_past = zip(slots("previous", model.carried), slots("current", model.carried), strict=True)
    renamed = dict(own_past) if is_first else {}
    equations = [
        e._replace(terms=_renamed(e.terms, renamed), own_noise=_with_names(e.own_noise, renamed))
        for e in equations
    ]
    return Stage(equations, shocks, plain, _with_names(observed, renamed))


def _with_names(node: Expr, names: Mapping[Expr, Expr]) -> Expr:
    """The names are of previous slots. A stationary start reads none, and is long to go through."""
    return substitute([node], names)[0] if names and "previous" in node.kinds else node


def _renamed(terms: Affine, names: Mapping[Expr, Expr]) -> Affine:
    coefficients = [_with_names(coefficient, names) for coefficient in terms.values()]
    merged: Affine = {}
    for variable, coefficient in zip(terms, coefficients, strict=True):
        if coefficient is not ZERO:
            name = names.get(variable, variable)
            merged[name] = merged.get(name, ZERO) + coefficient
    return merged


def affine_forms(roots: Sequence[Expr], variables: Collection[Expr]) -> dict[Expr, Affine]:
    """The form of every node that reads a variable. The roots must be affine in them."""
    forms: dict[Expr, Affine] = {}
    for node in in_order(roots):
        if node in variables:
            forms[node] = {node: ONE}
        elif any(operand in forms for operand in node.operands):
            forms[node] = _combined(node, forms)
    return forms


def _combined(node: Expr, forms: Mapping[Expr, Affine]) -> Affine:
    first, last = node.operands[0], node.operands[-1]
    if node.op == "multiply":
        random, factor = (first, last) if first in forms else (last, first)
        return {key: coefficient * factor for key, coefficient in forms[random].items()}
    if node.op == "divide":
        return {key: coefficient / last for key, coefficient in forms[first].items()}
    if node.op == "negate":
        return {key: -coefficient for key, coefficient in forms[first].items()}
    left, right = (forms.get(operand, {ONE: operand}) for operand in node.operands[-2:])
    if node.op == "where":
        return {k: where(first, left.get(k, ZERO), right.get(k, ZERO)) for k in left | right}
    return left | {key: apply(node.op, left.get(key, ZERO), right[key]) for key in right}
