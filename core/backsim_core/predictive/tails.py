"""The chance of a value at least as far out as the one seen, from draws that may not reach it."""

import math
from typing import Annotated

import numpy as np

from backsim_core.numerics.arrays import Floats

_TAIL_SHARE = 0.05
_LIGHTEST_SHAPE = 0.0
"""An exponential tail. A lighter one would end, and draws cannot show that it does."""


def sampled_log_tails(
    draws: Annotated[Floats, "... draw"], seen: Annotated[Floats, "..."]
) -> Floats:
    count = draws.shape[-1]
    above, below = (draws >= seen[..., None]).sum(axis=-1), (draws <= seen[..., None]).sum(axis=-1)
    log_tails = np.log((np.minimum(above, below) + 1) / (count + 1))
    for place in map(
        tuple, np.argwhere((np.minimum(above, below) == 0) & (above + below == count))
    ):
        side = 1 if below[place] else -1
        log_tails[place] = min(
            log_tails[place], _extrapolated(side * draws[place], side * seen[place])
        )
    return log_tails


def _extrapolated(draws: Annotated[Floats, "draw"], value: float) -> float:
    """Past the largest draw, by a generalised Pareto distribution of the excesses (Pickands, 1975).

    Its shape comes from the moment estimator of Dekkers, Einmahl and de Haan (1989), raised by one
    standard error so that a heavy tail is seldom taken for a light one.
    """
    ordered, size = np.sort(draws), int(_TAIL_SHARE * len(draws))
    threshold, centre = ordered[-size - 1], ordered[len(ordered) // 2]
    if (ordered == np.round(ordered)).all() and threshold - centre < 2:
        # Small counts show little of their tail. It is taken to fall off geometrically.
        return -(value - centre) / (ordered[-1] + 1 - centre) * math.log(len(draws))
    if not (np.isfinite(ordered).all() and ordered[-1] > threshold > centre):
        return 0.0
    logs = np.log((ordered[-size:] - centre) / (threshold - centre))
    hill = logs.mean()
    shape = hill + 1 - 0.5 / (1 - hill**2 / np.mean(logs**2))
    scale = (threshold - centre) * hill * (1 - min(shape, 0))
    shape = max(shape, _LIGHTEST_SHAPE) + math.sqrt((1 + shape**2) / size)
    return math.log(_TAIL_SHARE) - math.log1p(shape * (value - threshold) / scale) / shape
