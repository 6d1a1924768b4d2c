"""Exact backward draws (Lindsten and Schön, 2013, Algorithms 4 to 6).

Each trajectory takes parent i with probability proportional to w_i f(later state | x_i). A
rejection trial costs O(1) and an exhaustive draw O(N); both are exact, so when to switch
affects only the time taken.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backsim_core.algorithms.smc.backward_kernels import Program
from backsim_core.algorithms.smoothing.backward_sampler import (
    ACCEPTED,
    EXHAUSTIVE,
    ROUND,
    STEP,
    TRIALS,
    Trajectories,
    finish_step,
    propose_by,
    take_chosen,
)
from backsim_core.algorithms.smoothing.history import History
from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.shapes import Particles
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, uniform

LEAST_TRIALS = 64
"""When few trajectories are pending, each gets several trials a round, to fill the vectors."""
TRIAL_COST = 5
"""A trial takes about as long as this many exhaustive weights. A constant, so seeds reproduce."""
PENDING, REJECTING, RECENT_TRIALS, RECENT_ACCEPTED = range(4)
"""The entries of `Trials.status`."""


class Trials(NamedTuple):
    most: int
    """For one trajectory at one step."""
    trial_cost: int
    """In exhaustive weights, for the adaptive rule. At 0 that rule never stops the trials."""
    status: NDArray[np.int64]
    pending: Indices
    proposed: Indices
    owners: Indices
    features: Floats
    log_weights: Floats
    trial_features: Floats
    trial_later: Floats
    margins: Floats


@compiled
def simulate_backward(
    program: Program,
    history: History,
    batch: Trajectories,
    space: Trials,
    stream: Stream,
    lowest: int,
    work: int,
) -> int:
    """Go down to step `lowest`, or until `work` weights are spent.

    Returns -1, or a trajectory for which the weights are NaN or all zero.
    """
    cursor, status, count = batch.cursor, space.status, history.size
    while cursor[STEP] >= lowest and work > 0:
        step = cursor[STEP]
        particles = history.particles[step % len(history.particles)]
        if status[PENDING] == 0:
            _begin_step(program, particles, count, batch, space, stream)
            work -= 4 * count + 200
        elif status[REJECTING]:
            work -= TRIAL_COST * _rejection_round(program, count, batch, space, stream)
        else:
            owner = space.pending[status[PENDING] - 1]
            sources = at(space.features, 0), at(batch.later, owner), at(particles, 0)
            blocks = (at(space.log_weights, 0), at(program.table, step + 1), *sources)
            if run_kernel(program.exhaustive, 0, count, stream, blocks):
                return owner
            parent = resampling.draw_by_log_weight(
                stream, space.log_weights[0], count, batch.weights
            )
            if parent < 0:
                return owner
            batch.chosen[owner] = parent
            status[PENDING] -= 1
            cursor[EXHAUSTIVE] += 1
            work -= count + 50
        if status[PENDING] == 0:
            take_chosen(history, batch, batch.later)
            finish_step(batch)
    return -1


@inner
def _begin_step(
    program: Program,
    particles: Particles,
    count: int,
    batch: Trajectories,
    space: Trials,
    stream: Stream,
) -> None:
    status = space.status
    blocks = at(space.features, 0), at(program.table, batch.cursor[STEP] + 1), at(particles, 0)
    # A NaN here may lie in a branch that is never taken; the weights will tell.
    has_nan = run_kernel(program.features, 0, count, stream, blocks)
    for trajectory in range(batch.size):
        space.pending[trajectory] = trajectory
    status[PENDING], status[RECENT_TRIALS], status[RECENT_ACCEPTED] = batch.size, 0, 0
    status[REJECTING] = 0
    if space.most == 0:
        return
    proposal = space.features[-1]
    for index in range(count if has_nan else 0):
        if math.isnan(proposal[index]):
            return
    highest = resampling.extremes(proposal, count)[1]
    if math.isfinite(highest):
        propose_by(proposal, count, highest, batch)
        status[REJECTING] = 1


@inner
def _rejection_round(
    program: Program, count: int, batch: Trajectories, space: Trials, stream: Stream
) -> int:
    cursor, pending, margins = batch.cursor, space.status[PENDING], space.margins[0]
    tries = min(max(1, LEAST_TRIALS // pending), space.most - cursor[ROUND])
    trials = tries * pending
    for attempt in range(tries):
        for place in range(pending):
            space.owners[attempt * pending + place] = space.pending[place]
    resampling.draw_multinomial(stream, batch.cdf, count, space.proposed, trials)
    for line in range(len(space.trial_features)):
        resampling.gather(space.features[line], space.proposed, trials, space.trial_features[line])
    for slot in program.slots_read:
        resampling.gather(batch.later[slot], space.owners, trials, space.trial_later[slot])
    sources = at(space.trial_features, 0), at(space.trial_later, 0)
    blocks = (at(space.margins, 0), at(program.table, cursor[STEP] + 1), *sources)
    if run_kernel(program.pairs, 0, trials, stream, blocks):
        space.status[REJECTING] = 0
        return trials
    for start in range(0, trials, WIDTH):
        chance = lanes.exp_of_nonpositive(lanes.smaller(lanes.load(margins, start), 0.0))
        lanes.store(margins, start, chance - uniform(stream))
    left = 0
    for place in range(pending):
        trial = place
        while trial + pending < trials and margins[trial] <= 0.0:
            trial += pending
        # Written either way, since a branch on a coin toss costs more than the stores.
        owner = space.pending[place]
        batch.chosen[owner], space.pending[left] = space.proposed[trial], owner
        left += margins[trial] <= 0.0
    space.status[PENDING] = left
    cursor[ROUND] += tries
    cursor[TRIALS] += trials
    cursor[ACCEPTED] += pending - left
    space.status[REJECTING] = cursor[ROUND] < space.most and _pays(
        space, count, trials, pending - left
    )
    return trials


@inner
def _pays(space: Trials, count: int, trials: int, accepted: int) -> bool:
    """False once recent trials have cost more than the exhaustive draws they saved."""
    status = space.status
    status[RECENT_TRIALS] += trials
    status[RECENT_ACCEPTED] += accepted
    spent, saved = space.trial_cost * status[RECENT_TRIALS], status[RECENT_ACCEPTED] * count
    # The more draws a wrong stop would cost, the more evidence it takes.
    if spent < count * math.sqrt(status[PENDING]):
        return True
    status[RECENT_TRIALS], status[RECENT_ACCEPTED] = 0, 0
    return saved >= spent
