"""Dirichlet's distribution of shares that sum to one."""

import math
from collections.abc import Sequence

from backsim_core.ir.expressions import (
    ONE,
    ZERO,
    Expr,
    every,
    exp,
    lgamma,
    log,
    log_logistic,
    maximum,
    minimum,
    total,
    where,
)
from backsim_core.model.distributions.continuous import Terms, log_gamma_draw
from backsim_core.model.distributions.entry import (
    ALMOST_ONE,
    POSITIVE,
    TINY,
    TOLERANCE,
    Chart,
    Distribution,
    Noise,
    argument,
)
from backsim_core.model.distributions.joint import Vector
from backsim_core.model.distributions.tails import log_sum


def _share(log_share: Expr) -> Expr:
    return minimum(maximum(exp(log_share), TINY), ALMOST_ONE)


def _log_beta(alpha: Vector) -> Expr:
    return total(map(lgamma, alpha)) - lgamma(total(alpha))


def _completion(noise: Noise, values: Vector, present: Vector, alpha: Vector) -> Vector:
    """The missing shares divide what the others leave."""
    left = 1 - total(where(seen, x, 0) for seen, x in zip(present, values, strict=True))
    logs = [
        where(seen, -math.inf, log_gamma_draw(noise, a))
        for seen, a in zip(present, alpha, strict=True)
    ]
    log_total = log_sum(logs)
    return [left * _share(term - log_total) for term in logs]


def _density(values: Vector, present: Vector, alpha: Vector) -> Terms:
    """The missing shares count as one. A clamped draw stands for the whole tail beyond it."""
    entries = list(zip(present, values, alpha, strict=True))
    terms = [
        where(seen, (a - 1) * log(x) - lgamma(a) - where(x <= TINY, log(a), 0), 0)
        for seen, x, a in entries
    ]
    left = 1 - total(where(seen, x, 0) for seen, x, _ in entries)
    unseen = total(where(seen, 0, a) for seen, _, a in entries)
    rest = where(every(present), 0, (unseen - 1) * log(left) - lgamma(unseen))
    return [lgamma(total(alpha)), *terms, rest]


def _bound(values: Vector, present: Vector, alpha: Vector) -> Terms:
    if every(present) is not ONE:
        return _density(values, present, alpha)
    peak = total(a * log(a / total(alpha)) for a in alpha) - _log_beta(alpha)
    for_clamps = total(maximum(-log(a), 0) for a in alpha)
    return [peak + for_clamps, -total(map(log, values))]


def _sums_to_one(values: Vector, present: Vector) -> Expr:
    seen = total(where(is_seen, x, 0) for is_seen, x in zip(present, values, strict=True))
    return where(every(present), abs(seen - 1) <= TOLERANCE, seen < 1)


def _by_stick_breaking(coordinates: Vector, alpha: Vector) -> tuple[Vector, Expr]:
    """Each coordinate is the logit of a share of what is left, and 0 gives equal shares."""
    logs, log_left = [], ZERO
    for taken, coordinate in enumerate(coordinates):
        logit = coordinate - math.log(len(coordinates) - taken)
        logs.append(log_left + log_logistic(logit))
        log_left = log_left + log_logistic(-logit)
    logs.append(log_left)
    # The Jacobian is the product of all the shares.
    log_density = total(a * term for a, term in zip(alpha, logs, strict=True)) - _log_beta(alpha)
    return [_share(term) for term in logs], log_density


def _coordinates(shares: Vector) -> Sequence[Expr]:
    found, left = [], ONE
    for taken, share in enumerate(shares):
        left = left - share
        found.append(log(share) - log(maximum(left, TINY)) + math.log(len(shares) - taken))
    return found


DIRICHLET = Distribution(
    "Dirichlet",
    [argument("alpha", POSITIVE, dimensions=1)],
    lambda noise, alpha: _completion(noise, [ZERO] * len(alpha), [ZERO] * len(alpha), alpha),
    _density,
    _bound,
    limits=lambda alpha: (0.0, 1.0),
    open_limits=True,
    joint=True,
    complete=_completion,
    chart=Chart(
        "two or more positive shares that sum to 1",
        _sums_to_one,
        free_places=lambda count: range(count - 1),
        completed=lambda shares: [*shares, 1 - total(shares)],
        onto=_by_stick_breaking,
        coordinates=_coordinates,
    ),
)
