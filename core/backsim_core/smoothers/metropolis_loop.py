"""Backward draws by Metropolis-Hastings over the filter's particles.

This is Algorithm 7 of Lindsten and Schön (2013), proposing by the filter's weights. Each chain
starts at the later particle's own parent, so it needs no burn-in. A move costs O(1).
"""

from typing import NamedTuple

from backsim_core.numerics import resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.streams import Stream
from backsim_core.smoothers.backward_kernels import Program
from backsim_core.smoothers.history import Past
from backsim_core.smoothers.walk import (
    ROUND,
    STEP,
    Walk,
    copy,
    fill_urn,
    finish_step,
    metropolis,
    take_chosen,
)


class Chains(NamedTuple):
    moves: int
    proposed: Indices
    features: Floats
    trial_features: Floats
    offered: Floats
    scores: Floats


@compiled
def walk_back(
    program: Program, past: Past, walk: Walk, chains: Chains, stream: Stream, lowest: int, work: int
) -> bool:
    """Go down to step `lowest`, or until `work` is spent. Returns whether `offered` holds a NaN."""
    cursor, count = walk.cursor, past.size
    while cursor[STEP] >= lowest and work > 0:
        if cursor[ROUND] == 0:
            particles = past.particles[cursor[STEP] % len(past.particles)]
            blocks = at(chains.features, 0), at(program.table, cursor[STEP] + 1), at(particles, 0)
            run_kernel(program.features, 0, count, stream, blocks)
            fill_urn(chains.features[-1], count, 0.0, walk)
            copy(walk.chosen, walk.size, chains.proposed)
            work -= 4 * count
        else:
            resampling.draw_from_urn(stream, walk.urn, count, chains.proposed, walk.size)
        if _weigh_proposed(program, walk, chains, stream):
            return True
        if cursor[ROUND] == 0:
            copy(chains.offered[0], walk.size, chains.scores)
        else:
            metropolis(stream, walk, chains.offered[0], chains.scores, chains.proposed)
        cursor[ROUND] += 1
        work -= 8 * walk.size + 100
        if cursor[ROUND] > chains.moves:
            take_chosen(past, walk, walk.later)
            finish_step(walk)
    return False


@inner
def _weigh_proposed(program: Program, walk: Walk, chains: Chains, stream: Stream) -> bool:
    features = chains.trial_features
    for line in range(len(features)):
        resampling.gather(chains.features[line], chains.proposed, walk.size, features[line])
    sources = at(program.table, walk.cursor[STEP] + 1), at(features, 0), at(walk.later, 0)
    return run_kernel(program.pairs, 0, walk.size, stream, (at(chains.offered, 0), *sources))
