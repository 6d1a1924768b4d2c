"""A batch of trajectories on its way back through a forward pass: what every sampler shares."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.jobs.protocol import Arrays
from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.ir import WIDTH
from backsim_core.numerics.resampling import Urn, new_urn
from backsim_core.numerics.streams import Stream, uniform
from backsim_core.smoothers.history import Past, Progress, past_of, stretches, to_parents

STEP, ROUND, TRIALS, ACCEPTED, EXHAUSTIVE = range(5)
"""The entries of `Walk.cursor`. ROUND counts within a step, and the last three are totals."""
MOVED = -1
"""The origin of a state that is not one of the filter's particles."""


class Walk(NamedTuple):
    size: int
    cursor: NDArray[np.int64]
    paths: Floats
    """By step, slot and trajectory."""
    origins: Indices
    """By step and trajectory, the filter particle taken."""
    later: Floats
    """The trajectories' slots at the step after the cursor's."""
    chosen: Indices
    """Each trajectory's particle at the cursor's step. Where the forward pass keeps its lineage,
    this starts as the later state's parent."""
    weights: Floats
    urn: Urn


class Walker:
    """Follows each trajectory's lineage. Subclasses choose the parents in better ways."""

    def __init__(self, forward: ForwardPass, trajectories: int, keeps_slots: bool = False) -> None:
        model, steps, count = forward.problem.model, forward.steps, forward.cloud.size
        self.forward, self.past = forward, past_of(forward)
        lines = model.slot_count if keeps_slots else len(model.states)
        self.walk = Walk(
            size=trajectories,
            cursor=np.array([steps - 1, 0, 0, 0, 0]),
            paths=workspace(steps, lines, trajectories),
            origins=workspace(steps, trajectories, dtype=np.int32),
            later=workspace(model.slot_count, trajectories),
            chosen=workspace(trajectories, dtype=np.int32),
            weights=workspace(count),
            urn=new_urn(count),
        )

    def run(self, forward_stream: Stream, stream: Stream, progress: Progress) -> None:
        cursor, steps = self.walk.cursor, self.forward.steps
        for stretch in stretches(self.forward, forward_stream, progress):
            if stretch.stop == steps:
                draw_filtered(self.past, steps - 1, self.walk, stream)
                follow_lineage(self.past, self.walk, steps - 1)
            while cursor[STEP] >= stretch.start:
                self.go_down(stream, stretch.start)
                progress.smoothed(self.share_done())

    def go_down(self, stream: Stream, lowest: int) -> None:
        """Move the cursor toward step `lowest`, for a few hundredths of a second at most."""
        span = 1 + 1_000_000 // self.walk.size
        follow_lineage(self.past, self.walk, max(lowest, int(self.walk.cursor[STEP]) - span))

    def share_done(self) -> float:
        return 1 - (int(self.walk.cursor[STEP]) + 1) / self.forward.steps

    def output(self) -> Arrays:
        walk, states = self.walk, len(self.forward.problem.model.states)
        return {
            "paths": walk.paths[:, :states, : walk.size],
            "origins": walk.origins[:, : walk.size],
            "tally": walk.cursor[[TRIALS, ACCEPTED, EXHAUSTIVE]],
        }


@compiled
def draw_filtered(past: Past, step: int, walk: Walk, stream: Stream) -> None:
    fill_urn(past.particles[step % len(past.particles), -1], past.size, 0.0, walk)
    resampling.draw_from_urn(stream, walk.urn, past.size, walk.chosen, walk.size)


@compiled
def follow_lineage(past: Past, walk: Walk, lowest: int) -> None:
    while walk.cursor[STEP] >= lowest:
        take_chosen(past, walk, walk.later)
        finish_step(walk)


@inner
def fill_urn(log_weights: Floats, count: int, highest: float, walk: Walk) -> None:
    resampling.exponentiate(log_weights, count, highest, walk.weights)
    resampling.fill_urn(walk.weights, count, walk.urn)


@inner
def take_chosen(past: Past, walk: Walk, out: Floats) -> None:
    """Copy out the chosen particles' slots, and choose their parents for the step before."""
    step = walk.cursor[STEP]
    gather_slots(past, step, walk.chosen, walk.size, out)
    copy(walk.chosen, walk.size, walk.origins[step])
    to_parents(past, step, walk.chosen, walk.size)


@inner
def finish_step(walk: Walk) -> None:
    """Keep `later` as the trajectories' state at the cursor's step, and move to the one before."""
    for slot in range(walk.paths.shape[1]):
        copy(walk.later[slot], walk.size, walk.paths[walk.cursor[STEP], slot])
    walk.cursor[STEP] -= 1
    walk.cursor[ROUND] = 0


@inner
def gather_slots(past: Past, step: int, indices: Indices, count: int, out: Floats) -> None:
    for slot in range(len(out)):
        resampling.gather(
            past.particles[step % len(past.particles), slot], indices, count, out[slot]
        )


@inner
def copy(source: np.ndarray, count: int, out: np.ndarray) -> None:
    for start in range(0, count, WIDTH):
        lanes.store(out, start, lanes.load(source, start))


@inner
def metropolis(
    stream: Stream, walk: Walk, offered: Floats, scores: Floats, proposed: Indices
) -> None:
    """Take each proposal with chance exp(offered - score). `offered` becomes 1 if taken, or 0."""
    accepted = lanes.spread(0.0)
    for start in range(0, walk.size, WIDTH):
        new, old = lanes.load(offered, start), lanes.load(scores, start)
        taken = (lanes.log(uniform(stream)) < new - old) & lanes.below(start, walk.size)
        index = lanes.where(taken, lanes.load(proposed, start), lanes.load(walk.chosen, start))
        lanes.store(walk.chosen, start, index)
        lanes.store(scores, start, lanes.where(taken, new, old))
        lanes.store(offered, start, lanes.where(taken, 1.0, 0.0))
        accepted += lanes.load(offered, start)
    walk.cursor[TRIALS] += walk.size
    walk.cursor[ACCEPTED] += int(lanes.total(accepted))
