"""A smoother's summary of each step: how many particles count, and the states' statistics."""

from typing import Annotated

import numpy as np

from backsim_core.algorithms.outputs import weighted_statistics
from backsim_core.algorithms.problem import Problem
from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.moments import DIGEST, STATISTICS, Histogram, describe, new_histogram
from backsim_core.numerics.shapes import Particles, PerParticle
from backsim_core.numerics.simd import WIDTH
from backsim_core.protocol.checkpoints import Arrays

ESS, DISTINCT, FIRST_STATISTIC = range(3)
"""The columns of a replicate's `marginals`, which are by step."""


def new_marginals(problem: Problem, names: int) -> Annotated[Floats, "step column"]:
    return np.zeros((problem.series.steps, FIRST_STATISTIC + (2 + len(DIGEST)) * names))


class Marginals:
    """For a smoother that works out each step's weights in Python."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._lines, self._count = new_marginals(problem, len(problem.model.states)), count
        self._weights, self._histogram = workspace(count), new_histogram(count, DIGEST)
        self._problem = problem
        self._outputs = np.zeros((len(self._lines), len(problem.model.outputs), 2 + len(DIGEST)))

    def record(self, step: int, particles: Particles, weights: PerParticle) -> None:
        """`particles` is padded, as a forward pass holds them. The weights need not sum to 1."""
        self._weights[: self._count] = weights[: self._count]
        record(particles, self._weights, self._count, self._histogram, self._lines[step])
        if self._outputs.size:
            [self._outputs[step]] = weighted_statistics(
                self._problem, step, particles[None], weights[None, : self._count], DIGEST
            )

    def output(self) -> Arrays:
        """The outputs' statistics follow the states'."""
        return {"marginals": np.hstack([self._lines, self._outputs.reshape(len(self._lines), -1)])}


@compiled
def record(
    particles: Particles,
    weights: PerParticle,
    count: int,
    space: Histogram,
    out: Annotated[Floats, "column"],
) -> None:
    """Write one step's line of the marginals. The weights' padding must be zero."""
    sums, squares, distinct = lanes.broadcast(0.0), lanes.broadcast(0.0), lanes.broadcast(0.0)
    for start in range(0, count, WIDTH):
        weight = lanes.load(weights, start)
        sums += weight
        squares += weight * weight
        distinct += lanes.where(weight > 0.0, 1.0, 0.0)
    total = lanes.total(sums)
    out[DISTINCT] = lanes.total(distinct)
    out[ESS] = min(total * total / lanes.total(squares), out[DISTINCT])
    each = 2 + len(space.levels)
    for state in range((len(out) - FIRST_STATISTIC) // each):
        statistics = out[FIRST_STATISTIC + state * each :]
        describe(particles[state], weights, count, total, space, statistics)


def trajectory_statistics(
    paths: Annotated[Floats, "row state trajectory"],
    replicate_of: Annotated[Indices, "trajectory"],
    replicate_weights: Annotated[Floats, "replicate row"],
) -> Annotated[Floats, "row state statistic"]:
    """In linear time: this part cannot be shared among workers, and sorting would dominate it."""
    (rows, states), count = paths.shape[:2], len(replicate_of)
    weights, histogram = workspace(count), new_histogram(count)
    each = replicate_weights.T / np.bincount(replicate_of)
    lines = np.empty((rows, FIRST_STATISTIC + STATISTICS * states))
    for draws, shares, line in zip(
        paths, each / each.max(axis=1, keepdims=True), lines, strict=True
    ):
        weights[:count] = shares[replicate_of]
        record(draws, weights, count, histogram, line)
    statistics = lines[:, FIRST_STATISTIC:].reshape(rows, states, STATISTICS)
    statistics[..., 1] *= count / max(1, count - 1)
    return statistics
