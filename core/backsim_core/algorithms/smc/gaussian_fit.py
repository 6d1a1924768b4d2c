"""A normal approximation to the standard normal shocks of a move, given what they must explain.

Working on the shocks, not the states, covers singular noise and states with none of their own.
It is exact for normal densities whose means are affine. Otherwise it is an iterated extended
Kalman step for densities that peak at a location, and Laplace's approximation for the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from backsim_core.ir.derivatives import degrees, derivatives, jacobian
from backsim_core.ir.expressions import (
    ONE,
    ROW_KINDS,
    ZERO,
    Expr,
    Operand,
    as_expr,
    every,
    in_order,
    is_nan,
    leaf,
    log,
    minimum,
    sqrt,
    substitute,
    total,
    where,
)
from backsim_core.model.distributions.entry import RESOLUTION
from backsim_core.model.distributions.joint import cholesky, solve_lower
from backsim_core.model.model import Draw

Vector = list[Expr]
Matrix = list[Vector]


@dataclass(frozen=True)
class GaussianFit:
    mode: Vector
    factor: Matrix
    """The lower Cholesky factor of the precision."""
    log_evidence: Expr
    """The log of the targets' density, averaged over the shocks."""
    is_exact: bool
    is_too_sharp: Expr
    """Whether some target is so narrow that a draw's distance from its peak is only rounding."""

    def shocks_from(self, normals: Sequence[Expr]) -> Vector:
        return [a + b for a, b in zip(self.mode, _solve_upper(self.factor, normals), strict=True)]

    def log_ratio(self, shocks: Sequence[Expr]) -> Expr:
        """The log of this density over the standard normal's."""
        gaps = [a - b for a, b in zip(shocks, self.mode, strict=True)]
        size = len(gaps)
        whitened = [total(self.factor[j][i] * gaps[j] for j in range(i, size)) for i in range(size)]
        return _log_determinant(self.factor) + 0.5 * (_square(shocks) - _square(whitened))


def fit_gaussian(targets: Sequence[Draw], shocks: Vector) -> GaussianFit:
    log_density = total(draw.log_density for draw in targets)
    log_target = log_density - 0.5 * _square(shocks)
    partials = jacobian([log_target], shocks)[0]
    moved = [draw for draw in targets if any(degrees(draw.inputs, shocks))]
    size = range(len(shocks))
    factor = cholesky(_precision(moved, shocks))[0]
    mode = [ZERO for _ in size]
    is_exact = all(_is_linear_gaussian(draw, shocks) for draw in moved)
    located = [draw for draw in moved if _is_located(draw, shocks)]
    only_located = len(located) == len(moved)
    [best] = substitute([log_target], dict(zip(shocks, mode, strict=True)))
    for _ in range(1 if is_exact else 2 if only_located else 3):
        here = dict(zip(shocks, mode, strict=True))
        flat = iter(substitute([*partials, *(entry for row in factor for entry in row)], here))
        gradient = [next(flat) for _ in size]
        local = [[next(flat) for _ in row] for row in factor]
        local = local if is_exact else _unless_unusable(local)
        step = _solve_upper(local, solve_lower(local, gradient))
        start = mode
        for length in [ONE] if is_exact else [ONE, minimum(0.25, 2 / sqrt(_square(step)))]:
            trial = [a + length * b for a, b in zip(start, step, strict=True)]
            [reached] = substitute([log_target], dict(zip(shocks, trial, strict=True)))
            is_better = ONE if is_exact else _surely(reached > best)
            mode = [where(is_better, a, b) for a, b in zip(trial, mode, strict=True)]
            best = where(is_better, reached, best)
    is_too_sharp = _is_too_sharp(located, local if is_exact else [])
    return GaussianFit(mode, local, best - _log_determinant(local), is_exact, is_too_sharp)


def _precision(draws: Sequence[Draw], shocks: Vector) -> Matrix:
    """Each draw adds its curvature among the shocks that it reads, which in an array are few."""
    size = range(len(shocks))
    terms: list[list[list[Operand]]] = [[[float(i == j)] for j in size] for i in size]
    for draw in draws:
        read = set(in_order(draw.inputs))
        own = [place for place in size if shocks[place] in read]
        for i, row in zip(own, _curvature(draw, [shocks[place] for place in own]), strict=True):
            for j, entry in zip(own, row, strict=True):
                terms[i][j].append(entry)
    return [[total(entry) for entry in row] for row in terms]


def _is_too_sharp(located: Sequence[Draw], factor: Matrix) -> Expr:
    """Only widths that all particles share count, so that a stray one cannot fail a job."""
    ratios = [row[-1] for row in factor]
    for draw in located:
        neg_hessian = _neg_hessian_at_peak(draw)
        ratios += [sqrt(neg_hessian[i][i]) * abs(value) for i, value in enumerate(draw.values)]
    shared = [ratio for ratio in ratios if ratio.kinds <= ROW_KINDS]
    return ~every(~_surely(ratio > 1 / RESOLUTION) for ratio in shared)


def _is_located(draw: Draw, shocks: Vector) -> bool:
    """Whether the shocks move only the place where the density peaks."""
    index = draw.distribution.location
    return index is not None and not any(degrees(draw.inputs_except(index), shocks))


def _is_linear_gaussian(draw: Draw, shocks: Vector) -> bool:
    is_normal = draw.distribution.standardise is not None and _is_located(draw, shocks)
    return is_normal and max(degrees(draw.inputs, shocks)) <= 1


def _curvature(draw: Draw, shocks: Vector) -> Matrix:
    """Minus the Hessian of the log density; for a location, its Gauss-Newton part at the peak."""
    if not _is_located(draw, shocks):
        return jacobian([-partial for partial in jacobian([draw.log_density], shocks)[0]], shocks)
    places, neg_hessian = draw.location, _neg_hessian_at_peak(draw)
    moves = [
        [
            where(seen, partial, 0) if partial is not ZERO else ZERO
            for seen, partial in zip(draw.present, derivatives(places, shock), strict=True)
        ]
        for shock in shocks
    ]
    pushed = [[_dot(row, move) for row in neg_hessian] for move in moves]
    return [[_dot(move, push) for push in pushed] for move in moves]


def _neg_hessian_at_peak(draw: Draw) -> Matrix:
    """Minus the Hessian of the log density in its location."""
    stand_ins = [leaf("place", k) for k in range(len(draw.location))]
    centred = draw.with_argument(draw.distribution.location or 0, stand_ins)
    neg_hessian = jacobian(
        [-partial for partial in jacobian([centred.log_density], stand_ins)[0]], stand_ins
    )
    # A normal's Hessian is the same everywhere; the others are taken where the value is.
    at_peak = dict(zip(stand_ins, draw.values, strict=True))
    return [substitute(row, at_peak) for row in neg_hessian]


def _unless_unusable(factor: Matrix) -> Matrix:
    """Fall back on the identity where the target is not concave, or is undefined."""
    usable = _surely(every((row[-1] > 0.7) & (row[-1] < math.inf) for row in factor))
    return [
        [where(usable, entry, float(j == len(row) - 1)) for j, entry in enumerate(row)]
        for row in factor
    ]


def _surely(condition: Expr) -> Expr:
    return ~is_nan(condition) & condition


def _solve_upper(factor: Matrix, right: Sequence[Expr]) -> Vector:
    """Solve with the transpose of a lower factor."""
    found: Vector = []
    for i in reversed(range(len(factor))):
        known = _dot([row[i] for row in factor[i + 1 :]], found)
        found.insert(0, (right[i] - known) * (1 / factor[i][i]))
    return found


def _dot(left: Sequence[Expr], right: Sequence[Expr]) -> Expr:
    return total(a * b for a, b in zip(left, right, strict=True))


def _square(vector: Sequence[Expr]) -> Expr:
    return _dot(vector, vector)


def _log_determinant(factor: Matrix) -> Expr:
    return log(math.prod((row[-1] for row in factor), start=as_expr(1.0)))
