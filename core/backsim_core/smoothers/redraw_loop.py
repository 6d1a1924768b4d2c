"""Metropolis-Hastings moves that draw a trajectory's state afresh, one step at a time.

A proposal does not depend on the state that it would replace, so it is accepted by the ratio of
their importance weights for f(state | parent) g(y | state) f(later state | state). Each costs O(1).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.ir import WIDTH
from backsim_core.numerics.streams import Stream, fill_normal, fill_uniform
from backsim_core.smoothers.history import Past
from backsim_core.smoothers.walk import (
    MOVED,
    ROUND,
    STEP,
    Walk,
    copy,
    fill_urn,
    finish_step,
    gather_slots,
    metropolis,
    take_chosen,
)


class Program(NamedTuple):
    moves: NDArray[np.int64]
    """By whether a step comes before and whether one comes after: a kernel's address, and the
    normals and uniforms that it takes for each draw."""
    table: Floats


class Site(NamedTuple):
    """The trajectories at one step."""

    moves: int
    reference: Floats
    """Their slots, their slots a step later, and a line that is 0 to weigh them or 1 to draw."""
    parents: Floats
    candidates: Floats
    """The slots, and then the log weight."""
    proposed: Indices
    noise: Floats
    scores: Floats


@compiled
def redraw(
    program: Program,
    past: Past,
    walk: Walk,
    site: Site,
    stream: Stream,
    lowest: int,
    work: int,
    from_filter: bool,
) -> bool:
    """Go down to step `lowest`, or until `work` is spent. Returns whether a candidate has a NaN.

    With `from_filter`, each move proposes a filter particle as the parent too (Lindsten and
    Schön, 2013, Algorithm 8). Otherwise the parent is the path's own (their Algorithm 9).
    """
    cursor, states = walk.cursor, site.reference[: len(walk.later)]
    while cursor[STEP] >= lowest and work > 0:
        step = cursor[STEP]
        if cursor[ROUND] == 0:
            _copy_slots(walk.later, walk.size, site.reference[len(states) : -1])
            if from_filter:
                _start_from_lineage(past, walk, states, site.parents)
                work -= 4 * past.size
            else:
                _copy_slots(walk.paths[step], walk.size, states)
                _copy_slots(walk.paths[max(step - 1, 0)], walk.size, site.parents)
        elif from_filter and step > 0:
            resampling.draw_from_urn(stream, walk.urn, past.size, site.proposed, walk.size)
            gather_slots(past, step - 1, site.proposed, walk.size, site.parents)
        if _offer(program, walk, site, stream):
            return True
        if cursor[ROUND] == 0:
            copy(site.candidates[-1], walk.size, site.scores)
        else:
            metropolis(stream, walk, site.candidates[-1], site.scores, site.proposed)
            _keep_taken(walk, site.candidates, states)
        cursor[ROUND] += 1
        work -= 10 * len(states) * (walk.size + 20)
        if cursor[ROUND] > site.moves:
            _copy_slots(states, walk.size, walk.later)
            finish_step(walk)
    return False


@inner
def _start_from_lineage(past: Past, walk: Walk, states: Floats, parents: Floats) -> None:
    step = walk.cursor[STEP]
    take_chosen(past, walk, states)
    if step > 0:
        gather_slots(past, step - 1, walk.chosen, walk.size, parents)
        fill_urn(past.particles[(step - 1) % len(past.particles), -1], past.size, 0.0, walk)


@inner
def _offer(program: Program, walk: Walk, site: Site, stream: Stream) -> bool:
    """Make and weigh the candidates. In round 0 they are the present states."""
    step, is_fresh = walk.cursor[STEP], walk.cursor[ROUND] > 0
    move = program.moves[int(step > 0), int(step + 1 < len(walk.paths))]
    for start in range(0, walk.size, WIDTH):
        lanes.store(site.reference[-1], start, lanes.spread(1.0 if is_fresh else 0.0))
    for line in range(move[1] + move[2] if is_fresh else 0):
        if line < move[1]:
            fill_normal(stream, site.noise[line], walk.size)
        else:
            fill_uniform(stream, site.noise[line], walk.size)
    sources = at(program.table, step), at(site.parents, 0), at(site.noise, 0), at(site.reference, 0)
    return run_kernel(move[0], 0, walk.size, stream, (at(site.candidates, 0), *sources))


@inner
def _keep_taken(walk: Walk, candidates: Floats, states: Floats) -> None:
    origins = walk.origins[walk.cursor[STEP]]
    for start in range(0, walk.size, WIDTH):
        taken = lanes.load(candidates[-1], start) > 0.0
        lanes.store(origins, start, lanes.where(taken, MOVED, lanes.load(origins, start)))
        for slot in range(len(states)):
            new, old = lanes.load(candidates[slot], start), lanes.load(states[slot], start)
            lanes.store(states[slot], start, lanes.where(taken, new, old))


@inner
def _copy_slots(source: Floats, count: int, out: Floats) -> None:
    for slot in range(len(out)):
        copy(source[slot], count, out[slot])
