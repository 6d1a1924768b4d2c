"""Whole paths from a forward pass that kept its history."""

from typing import Annotated

from backsim_core.algorithms.smc.ancestor_loop import AncestorArrays, sample_ancestor
from backsim_core.algorithms.smc.forward_loop import RESAMPLED, Cloud
from backsim_core.numerics import resampling
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.moments import mean_and_variance
from backsim_core.numerics.shapes import Path
from backsim_core.numerics.streams import Stream


@compiled
def trace_back(
    ancestry: AncestorArrays,
    cloud: Cloud,
    stream: Stream,
    path: Path,
    start: int,
    stop: int,
    index: int,
) -> tuple[int, int]:
    """Fill `path` from step `start` down to `stop`, going on from particle `index`.

    Returns the next step and its particle, which is -1 if no parent could be chosen there.
    """
    steps, count = len(ancestry.renewed), cloud.size
    if start == steps - 1:
        index = resampling.draw_by_log_weight(
            stream, cloud.particles[start, -1], count, cloud.weights
        )
    for step in range(start, stop - 1, -1):
        for slot in range(len(path)):
            path[slot, step] = cloud.particles[step, slot, index]
        ancestry.origins[step] = index
        if index != 0:
            ancestry.renewed[step] = 1.0
        if step > 0:
            if cloud.records[step, RESAMPLED]:
                index = cloud.ancestors[step % len(cloud.ancestors), index]
            if ancestry.kernel != 0:
                index = sample_ancestor(
                    ancestry, stream, cloud.particles[step - 1], count, path, step, index
                )
            if index < 0:
                return step - 1, -1
    if stop == 0 and ancestry.completion != 0:
        blocks = at(path, 0), at(ancestry.table, 0), at(path, 0), at(path, -1)
        run_kernel(ancestry.completion, 1, steps, stream, blocks)
    return stop - 1, index


@compiled
def lineage_moments(
    cloud: Cloud, means: Annotated[Floats, "state step"], variances: Annotated[Floats, "state step"]
) -> None:
    """Of all the lineages under their final weights, by state and step."""
    count, weights, passed_on = cloud.size, cloud.weights, cloud.scratch[1]
    steps = means.shape[1]
    total = resampling.exponentiate(cloud.particles[steps - 1, -1], count, 0.0, weights)[0]
    for step in range(steps - 1, -1, -1):
        for state in range(len(means)):
            moments = mean_and_variance(cloud.particles[step, state], weights, count, total)
            means[state, step], variances[state, step] = moments
        if cloud.records[step, RESAMPLED]:
            for index in range(len(passed_on)):
                passed_on[index] = 0.0
            for index in range(count):
                passed_on[cloud.ancestors[step, index]] += weights[index]
            weights, passed_on = passed_on, weights
