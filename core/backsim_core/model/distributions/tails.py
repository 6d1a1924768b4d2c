"""The chance of an interval, from a distribution's tails. It is kept as a log throughout."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

from backsim_core.ir.expressions import (
    ONE,
    ZERO,
    Expr,
    Operand,
    apply,
    as_expr,
    exp,
    expm1,
    floor,
    log,
    maximum,
    minimum,
    total,
    where,
)
from backsim_core.model.distributions.entry import Distribution

LOWEST, HIGHEST = as_expr(-math.inf), as_expr(math.inf)
LOG_HALF = -math.log(2)
_NARROW = 1e-5
"""An interval that holds less than this share of its tail is better measured by its midpoint,
since the tails at its ends then differ by little more than rounding."""


def larger(a: Operand, b: Operand) -> Expr:
    """Like `maximum`, but an infinite limit stays a plain number, by which it is known."""
    a, b = as_expr(a), as_expr(b)
    return a if a is HIGHEST or b is LOWEST else b if b is HIGHEST or a is LOWEST else maximum(a, b)


def smaller(a: Operand, b: Operand) -> Expr:
    a, b = as_expr(a), as_expr(b)
    return a if a is LOWEST or b is HIGHEST else b if b is LOWEST or a is HIGHEST else minimum(a, b)


def log_sum(logs: Sequence[Expr]) -> Expr:
    top = reduce(maximum, logs)
    return where(top > -math.inf, top + log(total(exp(term - top) for term in logs)), -math.inf)


def log_gamma_tail(a: Operand, x: Expr, is_upper: Expr) -> Expr:
    return apply("log_gamma_tail", a, x, is_upper)


def log_beta_tail(a: Operand, b: Operand, x: Expr, y: Expr, is_upper: Expr) -> Expr:
    """`y` is 1 - x, worked out with no cancellation."""
    pairs = ((b, a), (a, b), (y, x), (x, y))
    return apply("log_beta_tail", *(where(is_upper, *pair) for pair in pairs))


def with_tails(entry: Distribution, log_tail: Callable[..., Expr]) -> Distribution:
    """`log_tail(x, is_upper, *arguments)` is the log of P(X > x), or else of P(X <= x).

    It is needed only where both can happen, and for counts only at whole numbers.
    """

    def tail(x: Expr, is_upper: Expr, given: Sequence[Expr]) -> Expr:
        low, high = entry.limits(*given)
        x = floor(x) if entry.discrete else x
        is_below = x < low if entry.discrete else x <= low
        inside = where(x >= high, where(is_upper, -math.inf, 0), log_tail(x, is_upper, *given))
        return where(is_below, where(is_upper, 0, -math.inf), inside)

    def log_chance(low: Expr, high: Expr, *given: Expr) -> Expr:
        if low is LOWEST:
            return ZERO if high is HIGHEST else tail(high, ZERO, given)
        if high is HIGHEST:
            return tail(low, ONE, given)
        # The two ends are measured from the nearer tail, which keeps its digits.
        is_upper = tail(low, ZERO, given) > LOG_HALF
        at_low, at_high = tail(low, is_upper, given), tail(high, is_upper, given)
        top = where(is_upper, at_low, at_high)
        drop = minimum(where(is_upper, at_high, at_low) - top, 0)
        found = top + log(-expm1(drop))
        if not entry.discrete:
            by_midpoint = log(high - low) + entry.log_density_at(0.5 * (low + high), given)
            found = where(drop > -_NARROW, by_midpoint, found)
        return where((low < high) & (top > -math.inf), found, -math.inf)

    return replace(
        entry, log_chance=log_chance, log_tail=lambda x, side, *given: tail(x, side, given)
    )
