"""Metropolis-Hastings moves that draw a trajectory's state afresh, one step at a time.

A state is proposed from the transition, so it is accepted by the ratio of
g(y | state) f(later state | state). Each move costs O(1).
"""

from typing import NamedTuple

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

OK, NAN_IN_STATE, NAN_IN_LINK = range(3)


class Program(NamedTuple):
    first: tuple[int, int, int]
    """A kernel's address, and the normals and uniforms it takes for each draw."""
    later: tuple[int, int, int]
    observe: int
    link: int
    table: Floats


class Site(NamedTuple):
    """The trajectories at one step."""

    moves: int
    states: Floats
    parents: Floats
    candidates: Floats
    proposed: Indices
    noise: Floats
    offered: Floats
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
) -> int:
    """Go down to step `lowest`, or until `work` is spent. Returns OK or where a NaN arose.

    With `from_filter`, each move proposes a filter particle as the parent too (Lindsten and
    Schön, 2013, Algorithm 8). Otherwise the parent is the path's own (their Algorithm 9).
    """
    cursor = walk.cursor
    while cursor[STEP] >= lowest and work > 0:
        step = cursor[STEP]
        if cursor[ROUND] == 0:
            if from_filter:
                _start_from_lineage(past, walk, site)
                work -= 4 * past.size
            else:
                _copy_slots(walk.paths[step], walk.size, site.states)
                _copy_slots(walk.paths[max(step - 1, 0)], walk.size, site.parents)
            _copy_slots(site.states, walk.size, site.candidates)
        else:
            if from_filter and step > 0:
                resampling.draw_from_urn(stream, walk.urn, past.size, site.proposed, walk.size)
                gather_slots(past, step - 1, site.proposed, walk.size, site.parents)
            if _propose(program, walk, site, stream):
                return NAN_IN_STATE
        status = _score(program, walk, site, stream)
        if status != OK:
            return status
        if cursor[ROUND] == 0:
            copy(site.offered[0], walk.size, site.scores)
        else:
            metropolis(stream, walk, site.offered[0], site.scores, site.proposed)
            _keep_taken(walk, site)
        cursor[ROUND] += 1
        work -= 10 * len(site.states) * (walk.size + 20)
        if cursor[ROUND] > site.moves:
            _copy_slots(site.states, walk.size, walk.later)
            finish_step(walk)
    return OK


@inner
def _start_from_lineage(past: Past, walk: Walk, site: Site) -> None:
    step = walk.cursor[STEP]
    take_chosen(past, walk, site.states)
    if step > 0:
        gather_slots(past, step - 1, walk.chosen, walk.size, site.parents)
        fill_urn(past.particles[(step - 1) % len(past.particles), -1], past.size, 0.0, walk)


@inner
def _propose(program: Program, walk: Walk, site: Site, stream: Stream) -> bool:
    step = walk.cursor[STEP]
    kernel, normals, uniforms = program.later if step > 0 else program.first
    for line in range(normals):
        fill_normal(stream, site.noise[line], walk.size)
    for line in range(normals, normals + uniforms):
        fill_uniform(stream, site.noise[line], walk.size)
    sources = at(program.table, step), at(site.parents, 0), at(site.noise, 0)
    return run_kernel(kernel, 0, walk.size, stream, (at(site.candidates, 0), *sources))


@inner
def _score(program: Program, walk: Walk, site: Site, stream: Stream) -> int:
    step, out, candidates = walk.cursor[STEP], at(site.offered, 0), at(site.candidates, 0)
    # With no row before it, the first state stands in for its own past.
    parents = at(site.parents, 0) if step > 0 else candidates
    blocks = out, at(program.table, step), parents, candidates
    if run_kernel(program.observe, 0, walk.size, stream, blocks):
        return NAN_IN_STATE
    if step + 1 < len(walk.paths):
        sources = at(program.table, step + 1), candidates, at(walk.later, 0), out
        if run_kernel(program.link, 0, walk.size, stream, (out, *sources)):
            return NAN_IN_LINK
    return OK


@inner
def _keep_taken(walk: Walk, site: Site) -> None:
    origins = walk.origins[walk.cursor[STEP]]
    for start in range(0, walk.size, WIDTH):
        taken = lanes.load(site.offered[0], start) > 0.0
        lanes.store(origins, start, lanes.where(taken, MOVED, lanes.load(origins, start)))
        for slot in range(len(site.states)):
            new, old = (
                lanes.load(site.candidates[slot], start),
                lanes.load(site.states[slot], start),
            )
            lanes.store(site.states[slot], start, lanes.where(taken, new, old))


@inner
def _copy_slots(source: Floats, count: int, out: Floats) -> None:
    for slot in range(len(out)):
        copy(source[slot], count, out[slot])
