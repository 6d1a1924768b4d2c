"""The LKJ distribution of a correlation matrix (Lewandowski, Kurowicka and Joe, 2009).

Its values are the matrix row by row. Everything goes by the partial correlations of a C-vine,
which are independent, and are beta variables stretched over (-1, 1).
"""

import math
from collections.abc import Sequence
from itertools import combinations

from backsim_core.ir.expressions import (
    ONE,
    ZERO,
    Expr,
    apply,
    every,
    exp,
    log,
    log1p,
    log_beta,
    log_logistic,
    sqrt,
    total,
    where,
)
from backsim_core.model.distributions.continuous import Terms, log_gamma_draw
from backsim_core.model.distributions.entry import (
    POSITIVE,
    TOLERANCE,
    Chart,
    Distribution,
    Noise,
    argument,
)
from backsim_core.model.distributions.joint import Matrix, Vector, cholesky


def _pairs(size: int) -> list[tuple[int, int]]:
    """The entries above the diagonal."""
    return list(combinations(range(size), 2))


def _size_with(pairs: Vector) -> int:
    return math.isqrt(2 * len(pairs)) + 1


def _rows(values: Vector) -> Matrix:
    size = math.isqrt(len(values))
    return [values[first : first + size] for first in range(0, len(values), size)]


def _shapes(size: Expr, eta: Expr) -> list[Expr]:
    """Of the beta distribution of each partial correlation."""
    return [eta + (size.key - 2 - level) / 2 for level, _ in _pairs(int(size.key))]


def _completed(above: Vector) -> list[Expr]:
    size = _size_with(above)
    entries = dict(zip(_pairs(size), above, strict=True))
    return [entries.get((min(i, j), max(i, j)), ONE) for i in range(size) for j in range(size)]


def _from_logits(logits: Vector) -> list[Expr]:
    """Each is the logit of a partial correlation's place between -1 and 1."""
    size = _size_with(logits)
    factor: list[list[Expr]] = [[] for _ in range(size)]
    log_left = [ZERO] * size
    for (_, row), logit in zip(_pairs(size), logits, strict=True):
        factor[row].append(apply("tanh", logit / 2) * exp(log_left[row] / 2))
        log_left[row] += math.log(4) + log_logistic(logit) + log_logistic(-logit)
    factor = [[*row, exp(left / 2)] for row, left in zip(factor, log_left, strict=True)]
    return _completed(
        [total(a * b for a, b in zip(factor[i], factor[j], strict=False)) for i, j in _pairs(size)]
    )


def _logits(above: Vector) -> Sequence[Expr]:
    factor, found = cholesky(_rows(_completed(above)))[0], []
    for level, row in _pairs(len(factor)):
        partial = factor[row][level] / sqrt(total(entry * entry for entry in factor[row][level:]))
        found.append(log1p(partial) - log1p(-partial))
    return found


def _onto(logits: Vector, size: Expr, eta: Expr) -> tuple[Vector, Expr]:
    terms = [
        shape * (log_logistic(logit) + log_logistic(-logit)) - log_beta(shape, shape)
        for logit, shape in zip(logits, _shapes(size, eta), strict=True)
    ]
    return _from_logits(logits), total(terms)


def _draw(noise: Noise, size: Expr, eta: Expr) -> Vector:
    shapes = _shapes(size, eta)
    return _from_logits([log_gamma_draw(noise, b) - log_gamma_draw(noise, b) for b in shapes])


def _density(values: Vector, present: Vector, size: Expr, eta: Expr) -> Terms:
    """Of the entries above the diagonal. Being in closed form, it needs them all."""
    log_determinant = 2 * total(log(row[-1]) for row in cholesky(_rows(values))[0])
    constant = total((2 * b - 1) * math.log(2) + log_beta(b, b) for b in _shapes(size, eta))
    return [(eta - 1) * log_determinant, -constant]


def _is_correlation(values: Vector, present: Vector) -> Expr:
    rows = _rows(values)
    mirrored = _completed([rows[i][j] for i, j in _pairs(len(rows))])
    conditions = [abs(a - b) <= TOLERANCE for a, b in zip(values, mirrored, strict=True)]
    is_regular = every(row[-1] > 0 for row in cholesky(rows)[0])
    return where(every(present), every([*conditions, is_regular]), 0)


LKJ = Distribution(
    "LKJ",
    [argument("size", is_size=True), argument("eta", POSITIVE)],
    _draw,
    _density,
    _density,
    limits=lambda size, eta: (-1.0, 1.0),
    joint=True,
    value_shape=lambda size, eta: (int(size.key),) * 2,
    chart=Chart(
        "a symmetric, positive definite matrix with ones on its diagonal",
        _is_correlation,
        free_places=lambda count: [i * math.isqrt(count) + j for i, j in _pairs(math.isqrt(count))],
        completed=_completed,
        onto=_onto,
        coordinates=_logits,
    ),
)
