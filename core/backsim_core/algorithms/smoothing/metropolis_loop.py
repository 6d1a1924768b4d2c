"""Backward draws by Metropolis-Hastings over the filter's particles.

This is Algorithm 7 of Lindsten and Schön (2013), proposing by the filter's weights. Each chain
starts at the later particle's own parent, so it needs no burn-in. A move costs O(1).
"""

from typing import NamedTuple

from backsim_core.algorithms.smc.backward_kernels import Program
from backsim_core.algorithms.smoothing.backward_sampler import (
    ROUND,
    STEP,
    Trajectories,
    copy,
    finish_step,
    metropolis,
    propose_by,
    take_chosen,
)
from backsim_core.algorithms.smoothing.history import History
from backsim_core.numerics import resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.streams import Stream


class Chains(NamedTuple):
    moves: int
    proposed: Indices
    features: Floats
    trial_features: Floats
    offered: Floats
    scores: Floats


@compiled
def simulate_backward(
    program: Program,
    history: History,
    batch: Trajectories,
    chains: Chains,
    stream: Stream,
    lowest: int,
    work: int,
) -> bool:
    """Go down to step `lowest`, or until `work` is spent. Returns whether `offered` holds a NaN."""
    cursor, count = batch.cursor, history.size
    while cursor[STEP] >= lowest and work > 0:
        if cursor[ROUND] == 0:
            particles = history.particles[cursor[STEP] % len(history.particles)]
            blocks = at(chains.features, 0), at(program.table, cursor[STEP] + 1), at(particles, 0)
            run_kernel(program.features, 0, count, stream, blocks)
            propose_by(chains.features[-1], count, 0.0, batch)
            copy(batch.chosen, batch.size, chains.proposed)
            work -= 4 * count
        else:
            resampling.draw_multinomial(stream, batch.cdf, count, chains.proposed, batch.size)
        if _weigh_proposed(program, batch, chains, stream):
            return True
        if cursor[ROUND] == 0:
            copy(chains.offered[0], batch.size, chains.scores)
        else:
            metropolis(stream, batch, chains.offered[0], chains.scores, chains.proposed)
        cursor[ROUND] += 1
        work -= 8 * batch.size + 100
        if cursor[ROUND] > chains.moves:
            take_chosen(history, batch, batch.later)
            finish_step(batch)
    return False


@inner
def _weigh_proposed(program: Program, batch: Trajectories, chains: Chains, stream: Stream) -> bool:
    features = chains.trial_features
    for line in range(len(features)):
        resampling.gather(chains.features[line], chains.proposed, batch.size, features[line])
    sources = at(program.table, batch.cursor[STEP] + 1), at(features, 0), at(batch.later, 0)
    return run_kernel(program.pairs, 0, batch.size, stream, (at(chains.offered, 0), *sources))
