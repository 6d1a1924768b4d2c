"""Summarise a model's outputs over a filter's particles, before the filter forgets them."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from backsim_core.algorithms.outputs import weighted_statistics
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.numerics.arrays import Floats, padded
from backsim_core.numerics.streams import Stream

_PARTICLES_AT_ONCE = 20_000
"""Enough that Python's share of the time is small."""


def history_for_outputs(problem: Problem, particles: int) -> int:
    return max(2, _PARTICLES_AT_ONCE // padded(particles) * bool(problem.model.outputs))


def run_with_outputs(
    forward: ForwardPass, stream: Stream, start: int, records: Annotated[Floats, "step column"]
) -> Iterator[int]:
    """Like `forward.run`. It fills `records` with the cloud's and then, if there is room for them,
    the outputs' statistics."""
    cloud, own = forward.cloud, forward.cloud.records.shape[1]
    has_outputs, depth = records.shape[1] > own, len(cloud.particles)
    span, states = depth if has_outputs else forward.steps, len(forward.problem.model.states)
    for first in range(start, forward.steps, span):
        for reached in forward.run(stream, first, min(first + span, forward.steps)):
            records[start:reached, :own] = cloud.records[start:reached]
            if has_outputs:
                kept = np.arange(start, reached) % depth
                statistics = weighted_statistics(
                    forward.problem,
                    start,
                    cloud.particles[kept, :states],
                    np.exp(cloud.particles[kept, -1, : cloud.size]),
                    forward.settings.levels,
                )
                records[start:reached, own:] = statistics.reshape(len(kept), -1)
            start = reached
            yield reached
