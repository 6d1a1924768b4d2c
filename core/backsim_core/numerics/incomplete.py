"""Logs of tails that would underflow. The code serves NumPy arrays and a kernel's vectors alike,
given the `Functions` for them.

An incomplete gamma or beta ratio is a leading factor over a continued fraction (DiDonato and
Morris, 1992).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

UNDERFLOW = 1e-200
"""Below this SciPy's ratios may have lost digits to an underflow along the way."""
NEAR_ONE = 0.999
"""Above this, x has lost three digits of 1 - x, so the beta ratio is found from the complement."""
_DEPTH = 12
"""Below `UNDERFLOW`, some 30 sds out, this many terms give every digit."""
MOST_TERMS = 100_000.0
"""Of a beta-binomial's tail. A longer sum is NaN, since a kernel cannot be stopped within it."""


class Functions(NamedTuple):
    exp: Callable[..., Any]
    log: Callable[..., Any]
    log1p: Callable[..., Any]
    lgamma: Callable[..., Any]
    log_rising: Callable[..., Any]
    where: Callable[..., Any]


def _fraction(numerator: Callable[[float], Any], denominator: Callable[[float], Any]) -> Any:
    value = denominator(float(_DEPTH))
    for m in range(_DEPTH, 0, -1):
        value = denominator(m - 1.0) + numerator(float(m)) / value
    return value


def _lower_fraction(a: Any, bx: Any, x: Any, y: Any) -> Any:
    """Of the beta ratio. At x = 0 it is that of the lower gamma ratio at `bx`."""

    def numerator(m: float) -> Any:
        odd = a + (2 * m - 1)
        return (a + (m - 1)) / odd * ((a + (m - 1)) * x + bx) / odd * (bx - x * m) * m

    def denominator(m: float) -> Any:
        last = (a + m) / (a + (2 * m + 1)) * (a * y - bx + (y + 1.0) * m + 1.0)
        return last + (bx - x * m) * m / (a + (2 * m - 1)) + m if m else last

    return _fraction(numerator, denominator)


def far_log_gamma_tail(a: Any, x: Any, on: Functions) -> Any:
    """Of the smaller tail: P(a, x) where x < a, and otherwise Q(a, x)."""
    lower = _lower_fraction(a, x, 0.0, 1.0)
    upper = _fraction(lambda m: (a - m) * m, lambda m: x - a + (2 * m + 1))
    return a * on.log(x) - x - on.lgamma(a) - on.log(on.where(x < a, lower, upper))


def far_log_beta_tail(a: Any, b: Any, x: Any, y: Any, on: Functions) -> Any:
    """Of I_x(a, b), where y is 1 - x."""
    small, large = on.where(a < b, a, b), on.where(a < b, b, a)
    log_beta = on.lgamma(small) - on.log_rising(large, small)
    log_x = on.where(x < y, on.log(x), on.log1p(-y))
    log_y = on.where(x < y, on.log1p(-x), on.log(y))
    return a * log_x + b * log_y - log_beta - on.log(_lower_fraction(a, b * x, x, y))


def with_next_term(log_sum: Any, j: Any, k: Any, n: Any, a: Any, b: Any, on: Functions) -> Any:
    """From the log of P(X <= j) / P(X = j) for a beta-binomial to that at j + 1, until j is k."""
    moved = log_sum + on.log((j + 1.0) / (n - j) * ((n - j - 1.0 + b) / (a + j)))
    added = on.where(moved > 0.0, moved, 0.0) + on.log1p(on.exp(-abs(moved)))
    return on.where(j < k, added, log_sum)
