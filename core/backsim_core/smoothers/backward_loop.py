"""Backward simulation by rejection, with early stopping (Lindsten and Schön, 2013, Algorithm 6).

Each trajectory takes parent i with probability proportional to w_i f(later state | x_i). A
rejection trial costs O(1) and an exhaustive draw O(N); both are exact, so when to switch
affects only the time taken.
"""

import math
from typing import NamedTuple

import numpy as np

from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.ir import WIDTH
from backsim_core.numerics.resampling import Urn
from backsim_core.numerics.streams import Stream, uniform

LEAST_TRIALS = 64
"""When few trajectories are pending, each gets several trials a round, to fill the vectors."""
TRIAL_COST = 8
"""A trial takes about as long as this many exhaustive weights. A constant, so seeds reproduce."""
STEP, PENDING, REJECTING, RECENT_TRIALS, RECENT_ACCEPTED, TRIALS, EXHAUSTIVE = range(7)
"""The entries of `Walk.cursor`. The last two are totals."""


class Program(NamedTuple):
    features: int
    exhaustive: int
    pairs: int
    slots_read: Indices
    table: Floats


class Walk(NamedTuple):
    cursor: np.ndarray
    paths: Floats
    """By step, state and trajectory."""
    distinct: Floats
    later: Floats
    """The trajectories' slots at the step after the cursor's."""
    chosen: Indices
    pending: Indices
    features: Floats
    log_weights: Floats
    weights: Floats
    urn: Urn
    proposed: Indices
    owners: Indices
    trial_features: Floats
    trial_later: Floats
    margins: Floats
    last_chosen_at: Indices


@compiled
def walk_back(
    program: Program,
    history: Floats,
    count: int,
    walk: Walk,
    stream: Stream,
    lowest: int,
    work: int,
) -> int:
    """Go down to step `lowest`, or until `work` weights are spent.

    Returns -1, or a trajectory for which the weights are NaN or all zero.
    """
    cursor, trajectories = walk.cursor, walk.paths.shape[2]
    while cursor[STEP] >= lowest and work > 0:
        step = cursor[STEP]
        particles = history[step % len(history)]
        if step == len(walk.paths) - 1:
            resampling.exponentiate(particles[-1], count, 0.0, walk.weights)
            resampling.fill_urn(walk.weights, count, walk.urn)
            resampling.draw_from_urn(stream, walk.urn, count, walk.chosen, trajectories)
        elif cursor[PENDING] == 0:
            _begin_step(program, particles, count, walk, stream)
            work -= 4 * count + 200
        elif cursor[REJECTING]:
            work -= TRIAL_COST * _rejection_round(program, count, walk, stream)
        else:
            owner = walk.pending[cursor[PENDING] - 1]
            sources = at(walk.features, 0), at(walk.later, owner), at(particles, 0)
            blocks = (at(walk.log_weights, 0), at(program.table, step + 1), *sources)
            if run_kernel(program.exhaustive, 0, count, stream, blocks):
                return owner
            parent = resampling.draw_by_log_weight(stream, walk.log_weights[0], count, walk.weights)
            if parent < 0:
                return owner
            walk.chosen[owner] = parent
            cursor[PENDING] -= 1
            cursor[EXHAUSTIVE] += 1
            work -= count + 50
        if cursor[PENDING] == 0:
            _finish_step(particles, walk)
    return -1


@inner
def _begin_step(
    program: Program, particles: Floats, count: int, walk: Walk, stream: Stream
) -> None:
    cursor, trajectories = walk.cursor, walk.paths.shape[2]
    blocks = at(walk.features, 0), at(program.table, cursor[STEP] + 1), at(particles, 0)
    # A NaN here may lie in a branch that is never taken; the weights will tell.
    run_kernel(program.features, 0, count, stream, blocks)
    for trajectory in range(trajectories):
        walk.pending[trajectory] = trajectory
    cursor[PENDING], cursor[RECENT_TRIALS], cursor[RECENT_ACCEPTED] = trajectories, 0, 0
    cursor[REJECTING] = 0
    if program.pairs != 0:
        highest = resampling.extremes(walk.features[-1], count)[1]
        if math.isfinite(
            resampling.exponentiate(walk.features[-1], count, highest, walk.weights)[0]
        ):
            resampling.fill_urn(walk.weights, count, walk.urn)
            cursor[REJECTING] = 1


@inner
def _rejection_round(program: Program, count: int, walk: Walk, stream: Stream) -> int:
    cursor, pending, margins = walk.cursor, walk.cursor[PENDING], walk.margins[0]
    tries = max(1, LEAST_TRIALS // pending)
    trials = tries * pending
    for attempt in range(tries):
        for place in range(pending):
            walk.owners[attempt * pending + place] = walk.pending[place]
    resampling.draw_from_urn(stream, walk.urn, count, walk.proposed, trials)
    for line in range(len(walk.trial_features)):
        resampling.gather(walk.features[line], walk.proposed, trials, walk.trial_features[line])
    for slot in program.slots_read:
        resampling.gather(walk.later[slot], walk.owners, trials, walk.trial_later[slot])
    sources = (
        at(program.table, cursor[STEP] + 1),
        at(walk.trial_features, 0),
        at(walk.trial_later, 0),
    )
    if run_kernel(program.pairs, 0, trials, stream, (at(walk.margins, 0), *sources)):
        cursor[REJECTING] = 0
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
        owner = walk.pending[place]
        walk.chosen[owner], walk.pending[left] = walk.proposed[trial], owner
        left += margins[trial] <= 0.0
    cursor[PENDING] = left
    cursor[TRIALS] += trials
    _decide_whether_to_go_on(cursor, count, trials, pending - left)
    return trials


@inner
def _decide_whether_to_go_on(cursor: np.ndarray, count: int, trials: int, accepted: int) -> None:
    """Stop once recent trials have cost more than the exhaustive draws they saved."""
    cursor[RECENT_TRIALS] += trials
    cursor[RECENT_ACCEPTED] += accepted
    spent = TRIAL_COST * cursor[RECENT_TRIALS]
    if spent >= count:
        cursor[REJECTING] = cursor[RECENT_ACCEPTED] * count >= spent
        cursor[RECENT_TRIALS], cursor[RECENT_ACCEPTED] = 0, 0


@inner
def _finish_step(particles: Floats, walk: Walk) -> None:
    step, trajectories = walk.cursor[STEP], walk.paths.shape[2]
    for slot in range(len(walk.later)):
        resampling.gather(particles[slot], walk.chosen, trajectories, walk.later[slot])
    for state in range(walk.paths.shape[1]):
        for trajectory in range(trajectories):
            walk.paths[step, state, trajectory] = walk.later[state, trajectory]
    distinct = 0
    for trajectory in range(trajectories):
        parent = walk.chosen[trajectory]
        distinct += walk.last_chosen_at[parent] != step + 1
        walk.last_chosen_at[parent] = step + 1
    walk.distinct[step] = distinct
    walk.cursor[STEP] -= 1
