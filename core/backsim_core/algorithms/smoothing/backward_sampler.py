"""What every backward sampler shares: a batch of trajectories on its way to the first step."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backsim_core.algorithms.smc.forward_pass import ForwardPass
from backsim_core.algorithms.smoothing.history import (
    History,
    Progress,
    history_of,
    stretches,
    to_parents,
)
from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.resampling import Cdf, new_cdf
from backsim_core.numerics.shapes import PerParticle
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, uniform
from backsim_core.protocol.checkpoints import Arrays

STEP, ROUND, TRIALS, ACCEPTED, EXHAUSTIVE = range(5)
"""The entries of `Trajectories.cursor`. ROUND counts within a step; the last three are totals."""
MOVED = -1
"""The origin of a state that is not one of the filter's particles."""


class Trajectories(NamedTuple):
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
    cdf: Cdf


class BackwardSampler:
    """Follows each trajectory's lineage. Subclasses choose the parents in better ways."""

    def __init__(self, forward: ForwardPass, trajectories: int, keeps_slots: bool = False) -> None:
        model, steps, count = forward.problem.model, forward.steps, forward.cloud.size
        self.forward, self.history = forward, history_of(forward)
        lines = model.slot_count if keeps_slots else len(model.states)
        self.batch = Trajectories(
            size=trajectories,
            cursor=np.array([steps - 1, 0, 0, 0, 0]),
            paths=workspace(steps, lines, trajectories),
            origins=workspace(steps, trajectories, dtype=np.int32),
            later=workspace(model.slot_count, trajectories),
            chosen=workspace(trajectories, dtype=np.int32),
            weights=workspace(count),
            cdf=new_cdf(count),
        )

    def run(self, forward_stream: Stream, stream: Stream, progress: Progress) -> None:
        cursor, steps = self.batch.cursor, self.forward.steps
        for stretch in stretches(self.forward, forward_stream, progress):
            if stretch.stop == steps:
                draw_filtered(self.history, steps - 1, self.batch, stream)
                follow_lineage(self.history, self.batch, steps - 1)
            while cursor[STEP] >= stretch.start:
                self.step_back(stream, stretch.start)
                progress.smoothed(self.share_done())

    def step_back(self, stream: Stream, lowest: int) -> None:
        """Move the cursor toward step `lowest`, for a few hundredths of a second at most."""
        span = 1 + 1_000_000 // self.batch.size
        follow_lineage(self.history, self.batch, max(lowest, int(self.batch.cursor[STEP]) - span))

    def share_done(self) -> float:
        return 1 - (int(self.batch.cursor[STEP]) + 1) / self.forward.steps

    def output(self) -> Arrays:
        batch, states = self.batch, len(self.forward.problem.model.states)
        return {
            "paths": batch.paths[:, :states, : batch.size],
            "origins": batch.origins[:, : batch.size],
            "tally": batch.cursor[[TRIALS, ACCEPTED, EXHAUSTIVE]],
        }


@compiled
def draw_filtered(history: History, step: int, batch: Trajectories, stream: Stream) -> None:
    propose_by(history.particles[step % len(history.particles), -1], history.size, 0.0, batch)
    resampling.draw_multinomial(stream, batch.cdf, history.size, batch.chosen, batch.size)


@compiled
def follow_lineage(history: History, batch: Trajectories, lowest: int) -> None:
    while batch.cursor[STEP] >= lowest:
        take_chosen(history, batch, batch.later)
        finish_step(batch)


@inner
def propose_by(log_weights: PerParticle, count: int, highest: float, batch: Trajectories) -> None:
    """Prepare the batch's `cdf` for drawing particles in proportion to these weights."""
    resampling.exponentiate(log_weights, count, highest, batch.weights)
    resampling.fill_cdf(batch.weights, count, batch.cdf)


@inner
def take_chosen(
    history: History, batch: Trajectories, out: Annotated[Floats, "slot trajectory"]
) -> None:
    """Copy out the chosen particles' slots, and choose their parents for the step before."""
    step = batch.cursor[STEP]
    gather_slots(history, step, batch.chosen, batch.size, out)
    copy(batch.chosen, batch.size, batch.origins[step])
    to_parents(history, step, batch.chosen, batch.size)


@inner
def finish_step(batch: Trajectories) -> None:
    """Keep `later` as the trajectories' state at the cursor's step, and move to the one before."""
    for slot in range(batch.paths.shape[1]):
        copy(batch.later[slot], batch.size, batch.paths[batch.cursor[STEP], slot])
    batch.cursor[STEP] -= 1
    batch.cursor[ROUND] = 0


@inner
def gather_slots(
    history: History,
    step: int,
    indices: Annotated[Indices, "trajectory"],
    count: int,
    out: Annotated[Floats, "slot trajectory"],
) -> None:
    for slot in range(len(out)):
        resampling.gather(
            history.particles[step % len(history.particles), slot], indices, count, out[slot]
        )


@inner
def copy(source: np.ndarray, count: int, out: np.ndarray) -> None:
    for start in range(0, count, WIDTH):
        lanes.store(out, start, lanes.load(source, start))


@inner
def metropolis(
    stream: Stream,
    batch: Trajectories,
    offered: Annotated[Floats, "trajectory"],
    scores: Annotated[Floats, "trajectory"],
    proposed: Annotated[Indices, "trajectory"],
) -> None:
    """Take each proposal with chance exp(offered - score). `offered` becomes 1 if taken, or 0."""
    accepted = lanes.broadcast(0.0)
    for start in range(0, batch.size, WIDTH):
        new, old = lanes.load(offered, start), lanes.load(scores, start)
        taken = (lanes.log(uniform(stream)) < new - old) & lanes.below(start, batch.size)
        index = lanes.where(taken, lanes.load(proposed, start), lanes.load(batch.chosen, start))
        lanes.store(batch.chosen, start, index)
        lanes.store(scores, start, lanes.where(taken, new, old))
        lanes.store(offered, start, lanes.where(taken, 1.0, 0.0))
        accepted += lanes.load(offered, start)
    batch.cursor[TRIALS] += batch.size
    batch.cursor[ACCEPTED] += int(lanes.total(accepted))
