"""Rao-Blackwellised backward simulation (Lindsten and Schön, 2013, Algorithm 13).

With the linear part integrated out, a parent must be weighed by the trajectory's whole future.
The backward information sums that up, so the plain samplers can choose parents as ever. Given
a finished trajectory, the Kalman smoother supplies the linear part.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backsim_core.errors import JobError
from backsim_core.exact.kalman_pass import Kalman
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.kernel import Kernel, compile_kernel, varying
from backsim_core.language.model import Model, slots
from backsim_core.language.row_table import RowTable
from backsim_core.marginal.forward import MarginalPass
from backsim_core.marginal.steps import earlier_information, line_count, log_link
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.streams import Stream
from backsim_core.samplers.chain import RunningMoments
from backsim_core.smoothers.backward_kernels import BackwardKernels, filled, first_nan, kernels_of
from backsim_core.smoothers.backward_pass import AmongParticles, ExactWalker, MetropolisWalker
from backsim_core.smoothers.history import Progress
from backsim_core.smoothers.walk import STEP


class InformationKernel(NamedTuple):
    table: RowTable
    kernel: Kernel
    """Reads the table and the trajectories at one step, then their slots at the one before."""


@lru_cache(maxsize=64)
def information_kernel(model: Model) -> InformationKernel:
    outputs = earlier_information(model)
    table = RowTable(model, outputs)
    later, earlier = slots("current", line_count(model)), slots("previous", model.slot_count)
    return InformationKernel(
        table, compile_kernel(outputs, table.source, varying(later), varying(earlier))
    )


@lru_cache(maxsize=64)
def _backward_kernels(model: Model) -> BackwardKernels:
    return kernels_of(model, log_link(model), line_count(model))


class _MarginalWalker(AmongParticles):
    forward: MarginalPass

    def compile(self, rejects: bool) -> BackwardKernels:
        return _backward_kernels(self.forward.problem.model)

    def run(self, forward_stream: Stream, stream: Stream, progress: Progress) -> None:
        model, size = self.forward.problem.model, self.walk.size
        self._information = information_kernel(model)
        self._table = filled(self._information.table, self.forward)
        # The samplers copy the slots alone, but their kernels read on into the further lines.
        self._lines, self._lines_before = workspace(2, line_count(model), size)
        self.walk = self.walk._replace(
            later=self._lines[: model.slot_count],
            paths=workspace(self.forward.steps, model.slot_count, size),
        )
        super().run(forward_stream, stream, progress)
        self._add_the_linear_part(stream, progress)

    def go_down(self, stream: Stream, lowest: int) -> None:
        walk, step = self.walk, int(self.walk.cursor[STEP])
        later, information = self._lines_before, self._lines[len(walk.later) :]
        later[:] = self._lines
        super().go_down(stream, step)
        sources = self._table[:, step + 1 :], later, walk.later
        is_finished = walk.cursor[STEP] < step
        if is_finished and self._information.kernel.bind(walk.size, information, *sources)():
            at_fault = first_nan(information, walk.size)
            raise self.forward.pair_error(step + 1, walk.later[:, at_fault], later[:, at_fault])

    def _add_the_linear_part(self, stream: Stream, progress: Progress) -> None:
        problem, paths = self.forward.problem, self.walk.paths
        states, carried = len(problem.model.states), problem.model.carried
        kalman = Kalman(problem, report=lambda _: progress.smoothed(1.0))
        self._moments = RunningMoments((len(paths), states))
        for trajectory in range(self.walk.size):
            kalman.follow(paths[:, :, trajectory].T)
            kalman.filter()
            with np.errstate(all="ignore"):
                self._moments.add(*(part[:, :states] for part in kalman.smoothed()))
            paths[:, :carried, trajectory] = kalman.draw_paths(stream, 1)[..., 0].T

    def output(self) -> Arrays:
        return super().output() | {
            "moments": np.stack([self._moments.mean, self._moments.variance])
        }

    def _failure(self, parent: int, trajectory: int) -> JobError:
        step = int(self.walk.cursor[STEP])
        previous = self.forward.particles_at(step)[:, parent]
        return self.forward.pair_error(step + 1, previous, self.walk.later[:, trajectory])


class MarginalExactWalker(_MarginalWalker, ExactWalker):
    pass


class MarginalMetropolisWalker(_MarginalWalker, MetropolisWalker):
    pass
