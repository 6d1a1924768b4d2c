"""Draw trajectories backward through a forward pass, in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from backsim_core.errors import JobError
from backsim_core.filters.failures import nan_error
from backsim_core.filters.forward_pass import ForwardPass, bytes_per_step
from backsim_core.jobs.method import Problem
from backsim_core.language.model import slots
from backsim_core.language.structure import linking_draws
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.resampling import new_urn
from backsim_core.numerics.streams import Stream
from backsim_core.smoothers import backward_loop as loop
from backsim_core.smoothers.backward_kernels import backward_kernels

_WHOLE_HISTORY_BYTES = 400 * 2**20
_WORK_AT_ONCE = 5_000_000


def steps_kept(problem: Problem[Any], particles: int) -> int:
    """A history too large to keep is replayed from checkpoints, this many steps at a time."""
    steps = problem.series.steps
    fits = steps * bytes_per_step(problem.model, particles) <= _WHOLE_HISTORY_BYTES
    return steps if fits else math.isqrt(steps) + 1


class BackwardPass:
    def __init__(self, forward: ForwardPass, trajectories: int) -> None:
        self._forward = forward
        problem, count, steps = forward.problem, forward.cloud.size, forward.steps
        model = problem.model
        kernels = self._kernels = backward_kernels(model)
        table = workspace(len(kernels.table.entries), steps)
        kernels.table.fill.bind(steps, table, forward.parameters, problem.series.table)()
        self._program = loop.Program(
            kernels.features.address,
            kernels.exhaustive.address,
            kernels.pairs.address if kernels.pairs else 0,
            np.array(kernels.slots_read, dtype=np.int32),
            table,
        )
        trials = max(trajectories, loop.LEAST_TRIALS)
        chosen, pending, proposed, owners = workspace(4, trials, dtype=np.int32)
        self.walk = loop.Walk(
            cursor=np.array([steps - 1, 0, 0, 0, 0, 0, 0]),
            paths=np.empty((steps, len(model.states), trajectories)),
            distinct=np.zeros(steps),
            later=workspace(model.slot_count, trajectories),
            chosen=chosen,
            pending=pending,
            features=workspace(kernels.feature_count + 1, count),
            log_weights=workspace(1, count),
            weights=workspace(count),
            urn=new_urn(count),
            proposed=proposed,
            owners=owners,
            trial_features=workspace(kernels.feature_count, trials),
            trial_later=workspace(model.slot_count, trials),
            margins=workspace(1, trials),
            last_chosen_at=workspace(count, dtype=np.int32),
        )

    def run(self, forward_stream: Stream, stream: Stream, report: Callable[[float], None]) -> None:
        """Filter, then smooth. `report` is called often, with the share done."""
        forward, cursor = self._forward, self.walk.cursor
        steps, span = forward.steps, len(forward.cloud.particles)
        checkpoints = []
        for start in range(0, steps, span):
            checkpoints.append(forward.checkpoint(forward_stream, start))
            for reached in forward.run(forward_stream, start, min(start + span, steps)):
                report(reached / steps / 3)
        while checkpoints:
            checkpoint = checkpoints.pop()
            start = int(checkpoint["step"])
            if cursor[loop.STEP] < steps - 1:
                for _ in forward.run(*forward.restore(checkpoint), start + span):
                    report(1 - (cursor[loop.STEP] + 1) / steps * 2 / 3)
            while cursor[loop.STEP] >= start:
                history, count = forward.cloud.particles, forward.cloud.size
                stuck = loop.walk_back(
                    self._program, history, count, self.walk, stream, start, _WORK_AT_ONCE
                )
                if stuck >= 0:
                    raise self._failure(stuck)
                report(1 - (cursor[loop.STEP] + 1) / steps * 2 / 3)

    def _failure(self, trajectory: int) -> JobError:
        forward, step = self._forward, int(self.walk.cursor[loop.STEP])
        model = forward.problem.model
        known = forward.problem.known_at(step + 1, forward.parameters)
        known.update(
            zip(slots("previous", model.slot_count), forward.particles_at(step), strict=False)
        )
        known.update(
            zip(slots("current", model.slot_count), self.walk.later[:, trajectory], strict=True)
        )
        index = int(np.argmax(np.isnan(self.walk.log_weights[0, : forward.cloud.size])))
        return nan_error(forward.problem, step + 1, known, index, linking_draws(model))
