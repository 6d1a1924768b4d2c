"""The fixed-lag smoother, targeting p(x_t | y_1..t+lag) from the filter's own lineage.

Tracing each particle back would cost O(lag) a row. Instead, every lag + 1 steps (at a mark)
the paths back from there are tabulated, and later particles remember only their ancestor at the
mark. Two look-ups then cross the whole lag, so a row costs O(N) and memory is O(N lag).
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from backsim_core.filters.forward_loop import RESAMPLED
from backsim_core.filters.forward_pass import working_bytes
from backsim_core.filters.options import forward_pass
from backsim_core.jobs.method import NOT_A_FLAG, Cost, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics import resampling
from backsim_core.numerics.arrays import Floats, Indices, padded, workspace
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.moments import Histogram, new_histogram
from backsim_core.numerics.streams import new_stream
from backsim_core.smoothers import common
from backsim_core.smoothers.history import Past, past_of, to_parents
from backsim_core.smoothers.marginals import MarginalOptions, marginal_method, new_marginals, record
from backsim_core.smoothers.walk import copy

_PARTICLE_STEPS_AT_ONCE = 100_000


class FixedLag(MarginalOptions):
    """Each row's state given the data up to `lag` rows later. It takes any model."""

    model_config = common.example(name="fixed_lag", particles=100_000, lag=20)
    name: Literal["fixed_lag"] = "fixed_lag"
    lag: Annotated[int, Field(ge=0, le=10**9), NOT_A_FLAG] = Field(
        20, description="Later rows that inform each state. 0 gives the filter."
    )
    collapse_remedy = "Use more particles or a shorter lag."

    def smooth(
        self, problem: Problem[Any], replicate: int, report: Callable[[float], None]
    ) -> Arrays:
        steps, count = problem.series.steps, self.particles
        lag, piece = self._spans(steps)
        forward = forward_pass(problem, lag + piece + 1, keeps_lineage=True)
        stream, past = new_stream(problem.seed, common.FORWARD, replicate), past_of(forward)
        at_mark, spare = workspace(2, count, dtype=np.int32)
        window = _Window(
            lag, workspace(lag + 1, count, dtype=np.int32), at_mark, spare,
            workspace(count), workspace(count), new_histogram(count), new_marginals(problem),
        )  # fmt: skip
        # The last `lag` rows are smoothed in as many steps past the end of the data.
        for start in range(0, steps + lag, piece):
            stop = min(start + piece, steps + lag)
            for _ in forward.run(stream, start, min(stop, steps)):
                report(start / (steps + lag))
            _slide(past, window, start, stop)
            report(stop / (steps + lag))
        return common.filter_output(forward) | {"marginals": window.marginals}

    def replicate_cost(self, problem: Problem[Any]) -> Cost:
        lag, piece = self._spans(problem.series.steps)
        memory = working_bytes(problem, self.particles, lag + piece + 4)
        memory += 4 * lag * padded(self.particles)
        return Cost(memory, 2 * self.particles * problem.series.steps, "'particles' or 'lag'")

    def _spans(self, steps: int) -> tuple[int, int]:
        """The lag that the data allows, and the steps filtered at a time."""
        piece = 1 + _PARTICLE_STEPS_AT_ONCE // padded(self.particles)
        return min(self.lag, steps - 1), min(piece, steps)


class _Window(NamedTuple):
    lag: int
    lineage: Indices
    """Line k holds the ancestor, k steps back, of each particle at the mark."""
    at_mark: Indices
    """The ancestor at the mark of each of the latest particles."""
    spare: Indices
    latest_weights: Floats
    weights: Floats
    histogram: Histogram
    marginals: Floats


@compiled
def _slide(past: Past, window: _Window, start: int, stop: int) -> None:
    count, lag, depth, last = past.size, window.lag, len(past.particles), len(past.records) - 1
    for step in range(max(start, lag), stop):
        row = step - lag
        since_mark = row % (lag + 1)
        mark = min(step - since_mark, last)
        if since_mark == 0:
            _tabulate(past, window, mark, mark - row)
        elif step <= last and past.records[step, RESAMPLED]:
            ancestors = past.ancestors[step % len(past.ancestors)]
            resampling.gather(window.at_mark, ancestors, count, window.spare)
            copy(window.spare, count, window.at_mark)
        if step <= last:
            resampling.exponentiate(
                past.particles[step % depth, -1], count, 0.0, window.latest_weights
            )
        lineage, weights = window.lineage[mark - row], window.weights
        for index in range(count):
            weights[index] = 0.0
        for index in range(count):
            weights[np.uint32(lineage[np.uint32(window.at_mark[index])])] += window.latest_weights[
                index
            ]
        record(past.particles[row % depth], weights, count, window.histogram, window.marginals[row])


@inner
def _tabulate(past: Past, window: _Window, mark: int, reach: int) -> None:
    for index in range(past.size):
        window.at_mark[index] = window.lineage[0, index] = index
    for back in range(reach):
        copy(window.lineage[back], past.size, window.lineage[back + 1])
        to_parents(past, mark - back, window.lineage[back + 1], past.size)


METHOD = marginal_method(FixedLag, needs_density=False)
