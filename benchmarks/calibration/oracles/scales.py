"""Maps from a support to the whole line, on which grids are laid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..laws import Floats

# A logit of 30 leaves three digits in the distance from an end that is not zero.
_WIDEST_LOGIT = 30.0
# The lower is near the least double; the upper leaves room to raise a value to the fourth power.
_LOG_LIMITS = (-690.0, 150.0)
# In units of the spread: a Cauchy tail beyond it holds under 1e-9.
_FARTHEST = 1e9


@dataclass(frozen=True)
class Scale:
    ends: tuple[float, float]
    free: Callable[[Floats], Floats]
    value: Callable[[Floats], Floats]
    # Of the value with respect to the free coordinate.
    slope: Callable[[Floats], Floats]
    # The free coordinates between which doubles can tell values apart.
    limits: tuple[float, float]


def scale_for(low: float, high: float, centre: float = 0.0, spread: float = 1.0) -> Scale:
    """`spread` is a typical distance from the one finite end, or from `centre` if there is none."""
    if np.isfinite(low) and np.isfinite(high):
        return Scale(
            (low, high),
            lambda x: logit((x - low) / (high - low)),
            lambda u: low + (high - low) * expit(u),
            lambda u: (high - low) * expit(u) * expit(-u),
            (-_WIDEST_LOGIT, _WIDEST_LOGIT),
        )
    if np.isfinite(low):
        return Scale(
            (low, high),
            lambda x: np.log((x - low) / spread),
            lambda u: low + spread * np.exp(u),
            lambda u: spread * np.exp(u),
            (-_WIDEST_LOGIT if low else _LOG_LIMITS[0], _LOG_LIMITS[1]),
        )
    return Scale(
        (low, high),
        lambda x: (x - centre) / spread,
        lambda u: centre + spread * u,
        lambda u: np.full_like(u, spread),
        (-_FARTHEST, _FARTHEST),
    )


REAL, UNIT = scale_for(-np.inf, np.inf), scale_for(0, 1)
CIRCLE = Scale((-np.pi, np.pi), np.asarray, np.asarray, np.ones_like, (-np.pi, np.pi))
