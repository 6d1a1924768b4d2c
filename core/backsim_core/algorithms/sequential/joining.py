"""Choose a past for a given future: the step that backward and ancestor sampling share.

Past i has weight w_i gamma_last(past i, future) / gamma_t(past i), a product with one factor for
each later step (Lindsten and Schön, 2013, equations 4.14 and 4.34). Each factor costs O(N).
"""

from typing import Literal

import numpy as np
from numpy.random import Generator

from backsim_core.algorithms.sequential.target import Array, Target, extend
from backsim_core.algorithms.sequential.weights import normalised, one_from_each
from backsim_core.errors import JobError

Truncation = int | Literal["adaptive"] | None
# The adaptive rule (Lindsten, Jordan and Schön, 2012) follows a moving average of how far each
# factor moves the weights, in total variation. It starts at 1, so it weighs five factors or more.
_FORGETTING, _TOLERANCE = 0.25, 1e-3


def choose_pasts(
    target: Target,
    memory: Array,
    log_weights: Array,
    futures: Array,
    truncation: Truncation,
    rng: Generator,
) -> tuple[Array, Array]:
    """For each future, which runs to the last step: a particle, and how many factors weighed it."""
    count, length = futures.shape[:2]
    first = target.steps - length
    if isinstance(truncation, int):
        length = min(length, truncation)
    living = np.flatnonzero(log_weights > -np.inf)
    memories = memory[living][None].repeat(count, axis=0)  # by open future, then by past
    logs = log_weights[living][None].repeat(count, axis=0)
    weights, depths = normalised(logs), np.zeros(count, dtype=int)
    still_open, movement = np.arange(count), np.ones(count)
    for depth in range(length):
        values = futures[still_open, depth].repeat(len(living), axis=0)
        pairs = memories.reshape(len(values), *memories.shape[2:])
        pairs, factors = extend(target, first + depth, pairs, values)
        memories = pairs.reshape(*logs.shape, *pairs.shape[1:])
        logs += factors.reshape(logs.shape)
        if logs.min() == -np.inf:
            _bury_the_dead(memories, logs, first, truncation)
        updated = normalised(logs)
        # Once all pasts leave the same memory, later factors are common to them: this is exact.
        goes_on = (memories != memories[:, :1]).reshape(len(logs), -1).any(axis=1)
        if truncation == "adaptive":
            moved = np.abs(updated - weights[still_open]).sum(axis=1) / 2
            movement = _FORGETTING * movement + (1 - _FORGETTING) * moved
            goes_on &= movement > _TOLERANCE
        weights[still_open], depths[still_open] = updated, depth + 1
        if not goes_on.any():
            break
        if not goes_on.all():
            still_open, movement = still_open[goes_on], movement[goes_on]
            memories, logs = memories[goes_on], logs[goes_on]
    return living[one_from_each(weights, rng)], depths


def impossible_path(what: str, truncation: Truncation) -> JobError:
    remedy = " Truncation can join a past to a future that it rules out: leave it out."
    return JobError("impossible_path", what + (remedy if truncation else ""))


def _bury_the_dead(memories: Array, logs: Array, step: int, truncation: Truncation) -> None:
    """Give pasts of zero weight a living one's memory, so that theirs can cause no NaN later."""
    is_dead = logs == -np.inf
    if is_dead.all(axis=1).any():
        what = f"No particle can precede the path from step {step} on: all have zero weight."
        raise impossible_path(what, truncation)
    future, past = np.nonzero(is_dead)
    memories[future, past] = memories[future, logs.argmax(axis=1)[future]]
