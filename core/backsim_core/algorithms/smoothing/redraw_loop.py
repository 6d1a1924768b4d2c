"""Metropolis-Hastings moves that draw a trajectory's state afresh, one step at a time.

A proposal does not depend on the state that it would replace, so it is accepted by the ratio of
their importance weights for f(state | parent) g(y | state) f(later state | state). Each costs O(1).
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backsim_core.algorithms.smoothing.backward_sampler import (
    MOVED,
    ROUND,
    STEP,
    Trajectories,
    copy,
    finish_step,
    gather_slots,
    metropolis,
    propose_by,
    take_chosen,
)
from backsim_core.algorithms.smoothing.history import History
from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, fill_normal, fill_uniform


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
    history: History,
    batch: Trajectories,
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
    cursor, states = batch.cursor, site.reference[: len(batch.later)]
    while cursor[STEP] >= lowest and work > 0:
        step = cursor[STEP]
        if cursor[ROUND] == 0:
            _copy_slots(batch.later, batch.size, site.reference[len(states) : -1])
            if from_filter:
                _start_from_lineage(history, batch, states, site.parents)
                work -= 4 * history.size
            else:
                _copy_slots(batch.paths[step], batch.size, states)
                _copy_slots(batch.paths[max(step - 1, 0)], batch.size, site.parents)
        elif from_filter and step > 0:
            resampling.draw_multinomial(stream, batch.cdf, history.size, site.proposed, batch.size)
            gather_slots(history, step - 1, site.proposed, batch.size, site.parents)
        if _offer(program, batch, site, stream):
            return True
        if cursor[ROUND] == 0:
            copy(site.candidates[-1], batch.size, site.scores)
        else:
            metropolis(stream, batch, site.candidates[-1], site.scores, site.proposed)
            _keep_taken(batch, site.candidates, states)
        cursor[ROUND] += 1
        work -= 10 * len(states) * (batch.size + 20)
        if cursor[ROUND] > site.moves:
            _copy_slots(states, batch.size, batch.later)
            finish_step(batch)
    return False


@inner
def _start_from_lineage(
    history: History,
    batch: Trajectories,
    states: Annotated[Floats, "slot trajectory"],
    parents: Annotated[Floats, "slot trajectory"],
) -> None:
    step = batch.cursor[STEP]
    take_chosen(history, batch, states)
    if step > 0:
        gather_slots(history, step - 1, batch.chosen, batch.size, parents)
        propose_by(
            history.particles[(step - 1) % len(history.particles), -1], history.size, 0.0, batch
        )


@inner
def _offer(program: Program, batch: Trajectories, site: Site, stream: Stream) -> bool:
    """Make and weigh the candidates. In round 0 they are the present states."""
    step, is_fresh = batch.cursor[STEP], batch.cursor[ROUND] > 0
    move = program.moves[int(step > 0), int(step + 1 < len(batch.paths))]
    for start in range(0, batch.size, WIDTH):
        lanes.store(site.reference[-1], start, lanes.broadcast(1.0 if is_fresh else 0.0))
    for line in range(move[1] + move[2] if is_fresh else 0):
        if line < move[1]:
            fill_normal(stream, site.noise[line], batch.size)
        else:
            fill_uniform(stream, site.noise[line], batch.size)
    sources = at(program.table, step), at(site.parents, 0), at(site.noise, 0), at(site.reference, 0)
    return run_kernel(move[0], 0, batch.size, stream, (at(site.candidates, 0), *sources))


@inner
def _keep_taken(
    batch: Trajectories,
    candidates: Annotated[Floats, "slot trajectory"],
    states: Annotated[Floats, "slot trajectory"],
) -> None:
    origins = batch.origins[batch.cursor[STEP]]
    for start in range(0, batch.size, WIDTH):
        taken = lanes.load(candidates[-1], start) > 0.0
        lanes.store(origins, start, lanes.where(taken, MOVED, lanes.load(origins, start)))
        for slot in range(len(states)):
            new, old = lanes.load(candidates[slot], start), lanes.load(states[slot], start)
            lanes.store(states[slot], start, lanes.where(taken, new, old))


@inner
def _copy_slots(
    source: Annotated[Floats, "slot trajectory"],
    count: int,
    out: Annotated[Floats, "slot trajectory"],
) -> None:
    for slot in range(len(out)):
        copy(source[slot], count, out[slot])
