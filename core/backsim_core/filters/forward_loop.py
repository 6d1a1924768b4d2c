"""The one forward pass behind every filter, smoother and sampler.

It is the particle filter of Lindsten and Schön (2013, Algorithm 1). Given an ancestor kernel
it is conditional SMC with ancestor sampling (their Algorithm 19). Either costs O(N) a step.
"""

import math
from typing import NamedTuple

from backsim_core.numerics import resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.moments import STATISTICS, Histogram, describe
from backsim_core.numerics.resampling import Urn
from backsim_core.numerics.streams import Stream, fill_normal, fill_uniform

OK, NAN_IN_MOVE, NAN_IN_LINK, ALL_WEIGHTS_ZERO, NO_PARENT = range(5)
ESS, LOG_LIKELIHOOD, RESAMPLED, FIRST_STATISTIC = range(4)
"""The columns of `Cloud.records`. The log-likelihood is cumulative."""


class Program(NamedTuple):
    first: tuple[int, int, int]
    """A kernel's address, and the normals and uniforms it takes for each particle."""
    later: tuple[int, int, int]
    ancestor: int
    """An address, or 0 for an unconditional pass."""
    inherited: Indices
    table: Floats
    reference: Floats


class Cloud(NamedTuple):
    size: int
    ess_threshold: float
    particles: Floats
    """By step, slot and particle, with the log weight as the last slot. A ring: step s is at
    s modulo its length, so its length decides how much history is kept."""
    ancestors: Indices
    """A ring too, written at the steps that resample."""
    parents: Floats
    weights: Floats
    noise: Floats
    """Small enough to stay in cache; the particles move a tile of this width at a time."""
    scratch: Floats
    urn: Urn
    histogram: Histogram
    records: Floats
    """By step. Its width decides how many states are summarised."""


@compiled
def run_steps(
    program: Program, cloud: Cloud, stream: Stream, start: int, stop: int
) -> tuple[int, int]:
    """Returns OK or what went wrong, and the step reached."""
    count, depth, weights, records = cloud.size, len(cloud.particles), cloud.weights, cloud.records
    total, log_likelihood = float(count), 0.0
    if start > 0:
        log_weights = cloud.particles[(start - 1) % depth, -1]
        total = resampling.exponentiate(log_weights, count, 0.0, weights)[0]
        log_likelihood = records[start - 1, LOG_LIKELIHOOD]
    for step in range(start, stop):
        parents, particles = cloud.particles[(step - 1) % depth], cloud.particles[step % depth]
        records[step, RESAMPLED] = 0.0
        if step > 0 and records[step - 1, ESS] <= cloud.ess_threshold * count:
            status = _resample(program, cloud, stream, step, parents)
            if status != OK:
                return status, step
            parents, total = cloud.parents, float(count)
            records[step, RESAMPLED] = 1.0
        if _move(program, cloud, stream, step, parents, particles):
            return NAN_IN_MOVE, step
        log_weights = particles[-1]
        lowest, highest = resampling.extremes(log_weights, count)
        if not math.isfinite(highest):
            return ALL_WEIGHTS_ZERO, step
        if lowest == -math.inf:
            _bury_the_dead(particles, count, highest)
        total_before = total
        total, squares = resampling.exponentiate(log_weights, count, highest, weights)
        log_likelihood += highest + math.log(total / total_before)
        records[step, ESS] = min(total * total / squares, count)
        records[step, LOG_LIKELIHOOD] = log_likelihood
        for state in range((records.shape[1] - FIRST_STATISTIC) // STATISTICS):
            out = records[step, FIRST_STATISTIC + state * STATISTICS :]
            describe(particles[state], weights, count, total, cloud.histogram, out)
    return OK, stop


@inner
def _resample(program: Program, cloud: Cloud, stream: Stream, step: int, previous: Floats) -> int:
    count, ancestors = cloud.size, cloud.ancestors[step % len(cloud.ancestors)]
    if program.ancestor == 0:
        resampling.systematic(stream, cloud.weights, count, cloud.urn, ancestors)
    else:
        # Overwriting one ancestor is valid only when they are drawn independently.
        resampling.fill_urn(cloud.weights, count, cloud.urn)
        resampling.draw_from_urn(stream, cloud.urn, count, ancestors, count)
        sources = at(program.table, step), at(previous, 0), at(program.reference, step)
        if run_kernel(program.ancestor, 0, count, stream, (at(cloud.scratch, 0), *sources)):
            return NAN_IN_LINK
        ancestors[0] = resampling.draw_by_log_weight(stream, cloud.scratch[0], count, cloud.weights)
        if ancestors[0] < 0:
            return NO_PARENT
    for slot in program.inherited:
        resampling.gather(previous[slot], ancestors, count, cloud.parents[slot])
    return OK


@inner
def _move(
    program: Program, cloud: Cloud, stream: Stream, step: int, parents: Floats, out: Floats
) -> bool:
    kernel, normals, uniforms = program.later if step > 0 else program.first
    noise, tile = cloud.noise, cloud.noise.shape[1]
    for start in range(0, cloud.size, tile):
        stop = min(start + tile, cloud.size)
        for line in range(normals):
            fill_normal(stream, noise[line], stop - start)
        for line in range(normals, normals + uniforms):
            fill_uniform(stream, noise[line], stop - start)
        row, reference = at(program.table, step), at(program.reference, step)
        blocks = at(out, 0), row, at(parents, 0), at(noise, -start), reference
        if run_kernel(kernel, start, stop, stream, blocks):
            return True
    return False


@inner
def _bury_the_dead(particles: Floats, count: int, highest: float) -> None:
    """Give particles of zero weight a living one's state, so that theirs can cause no NaN later."""
    log_weights, living = particles[-1], 0
    while log_weights[living] != highest:
        living += 1
    for slot in range(len(particles) - 1):
        line, stand_in = particles[slot], particles[slot, living]
        for index in range(count):
            line[index] = stand_in if log_weights[index] == -math.inf else line[index]


@compiled
def trace_path(cloud: Cloud, stream: Stream, steps: int, path: Floats, renewals: Floats) -> None:
    """Draw one particle's lineage from a whole history; count the steps at which it is not 0's."""
    log_weights = cloud.particles[steps - 1, -1]
    index = resampling.draw_by_log_weight(stream, log_weights, cloud.size, cloud.weights)
    for step in range(steps - 1, -1, -1):
        for slot in range(len(path)):
            path[slot, step] = cloud.particles[step, slot, index]
        renewals[step] += index != 0
        if cloud.records[step, RESAMPLED]:
            index = cloud.ancestors[step, index]
