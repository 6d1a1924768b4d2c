"""Gather a filter's runs into a few groups, so that its output does not grow with their number."""

import math
from typing import Annotated

import numpy as np

from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.replicates import mixture_moments
from backsim_core.algorithms.smc.forward_loop import FIRST_STATISTIC, LOG_LIKELIHOOD
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.moments import DIGEST

_LEAST_GROUPS, _MOST_GROUPS, _STORED_NUMBERS = 32, 256, 10_000_000

Records = Annotated[Floats, "step column"]


def group_count(problem: Problem, replicates: int) -> int:
    each = problem.series.steps * (2 + len(DIGEST)) * len(problem.model.states)
    return min(replicates, max(_LEAST_GROUPS, min(_MOST_GROUPS, _STORED_NUMBERS // each)))


def digests_in(
    records: Annotated[Floats, "... column"],
) -> Annotated[Floats, "... state statistic"]:
    states = (records.shape[-1] - FIRST_STATISTIC) // (2 + len(DIGEST))
    return records[..., FIRST_STATISTIC:].reshape(*records.shape[:-1], states, 2 + len(DIGEST))


def with_one_more(group: Records, runs: int, run: Records, uniform: float) -> Records:
    """The group's quantiles are those of one of its runs, chosen by their likelihoods."""
    if not runs:
        return run.copy()
    pool = group + (run - group) / (runs + 1)
    log_total = np.logaddexp(group[:, LOG_LIKELIHOOD] + math.log(runs), run[:, LOG_LIKELIHOOD])
    pool[:, LOG_LIKELIHOOD] = log_total - math.log(runs + 1)
    if run.shape[1] > FIRST_STATISTIC:
        share, both = (
            np.exp(run[:, LOG_LIKELIHOOD] - log_total)[:, None],
            digests_in(np.stack([group, run])),
        )
        digest = np.where(uniform < share[..., None], both[1], both[0])
        digest[..., 0], digest[..., 1] = mixture_moments(
            both[..., 0], both[..., 1], np.stack([1 - share, share])
        )
        pool[:, FIRST_STATISTIC:] = digest.reshape(len(pool), -1)
    return pool
