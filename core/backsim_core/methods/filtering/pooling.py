"""Pool the records of independent runs of a filter."""

from typing import Annotated

import numpy as np

from backsim_core.algorithms.smc.forward_loop import FIRST_STATISTIC, LOG_LIKELIHOOD
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.moments import STATISTICS


def as_pool(records: Annotated[Floats, "step column"]) -> Floats:
    """The records, and then the variance between the pooled runs' means of each state."""
    return np.hstack([records, np.zeros((len(records), _states_in(records.shape[1], STATISTICS)))])


def _states_in(width: int, columns_each: int) -> int:
    return (width - FIRST_STATISTIC) // columns_each


def pooled(
    first: Annotated[Floats, "step column"],
    first_runs: int,
    second: Annotated[Floats, "step column"],
    second_runs: int,
) -> Floats:
    share = second_runs / (first_runs + second_runs)
    end = first.shape[1] - _states_in(first.shape[1], STATISTICS + 1)
    with np.errstate(all="ignore"):
        gap = second - first
        pool = first + share * gap
        pool[:, end:] += share * (1 - share) * gap[:, FIRST_STATISTIC:end:STATISTICS] ** 2
    pool[:, LOG_LIKELIHOOD] = np.logaddexp(
        first[:, LOG_LIKELIHOOD] + np.log1p(-share), second[:, LOG_LIKELIHOOD] + np.log(share)
    )
    return pool
