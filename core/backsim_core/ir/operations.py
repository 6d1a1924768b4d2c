"""The scalar operations that expressions are made of, as NumPy does them.

They fold constants, check a job before it runs and explain a failure afterwards; `emitter`
has their compiled forms. Truth is 1 or 0, or NaN where an operand is: a comparison or a
`where` never turns an undefined number into an ordinary one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _comparison(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _both(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _log_rising(x: Any, steps: Any) -> Any:
    return np.where(steps == 0, 0.0, special.gammaln(steps) - special.betaln(x, steps))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negate": np.negative,
    "power": lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a, b)),
    "less": _comparison(np.less),
    "less_equal": _comparison(np.less_equal),
    "equal": _comparison(np.equal),
    "and": _both,
    "not": lambda a: np.where(np.isnan(a), np.nan, a == 0),
    "is_nan": lambda a: np.isnan(a) * 1.0,
    "where": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "atan2": np.arctan2,
    "erf": special.erf,
    "lgamma": special.gammaln,
    "log_rising": _log_rising,
    "log_ndtr": special.log_ndtr,
    "ndtri_exp": special.ndtri_exp,
    "i0e": special.i0e,
    "i1e": special.i1e,
    "digamma": lambda x: np.where(x > 0, special.digamma(x), np.nan),
    "trigamma": lambda x: np.where(x > 0, special.zeta(2, np.where(x > 0, x, 1.0)), np.nan),
}
