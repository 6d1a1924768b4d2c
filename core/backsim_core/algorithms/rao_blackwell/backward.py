"""Rao-Blackwellised backward simulation (Lindsten and Schön, 2013, Algorithm 13).

With the linear part integrated out, a parent must be weighed by the trajectory's whole future.
The backward information sums that up, so the plain samplers can choose parents as ever. Given
a finished trajectory, the Kalman smoother supplies the linear part.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backsim_core.algorithms.failures import first_nan
from backsim_core.algorithms.kalman.kalman import Kalman
from backsim_core.algorithms.rao_blackwell.steps import (
    earlier_information,
    line_count,
    log_future_density,
)
from backsim_core.algorithms.smc.backward_kernels import BackwardKernels
from backsim_core.algorithms.smoothing.backward_sampler import STEP
from backsim_core.algorithms.smoothing.ffbsi import (
    MetropolisSampler,
    ParticleBackwardSampler,
    RejectionSampler,
)
from backsim_core.algorithms.smoothing.history import Progress
from backsim_core.codegen.kernel import Kernel, compile_kernel
from backsim_core.codegen.row_table import RowTable
from backsim_core.codegen.sources import varying
from backsim_core.model.model import Model, slots
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.running_moments import RunningMoments
from backsim_core.numerics.streams import Stream
from backsim_core.protocol.checkpoints import Arrays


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
def marginal_backward_kernels(model: Model) -> BackwardKernels:
    return BackwardKernels(model, log_future_density(model), line_count(model))


class _MarginalSampler(ParticleBackwardSampler):
    def compile(self, rejects: bool) -> BackwardKernels:
        return marginal_backward_kernels(self.forward.problem.model)

    def run(self, forward_stream: Stream, stream: Stream, progress: Progress) -> None:
        model, size = self.forward.problem.model, self.batch.size
        self._information = information_kernel(model)
        self._table = self.forward.filled(self._information.table)
        # The samplers copy the slots alone, but their kernels read on into the further lines.
        self._lines, self._lines_before = workspace(2, line_count(model), size)
        self.batch = self.batch._replace(
            later=self._lines[: model.slot_count],
            paths=workspace(self.forward.steps, model.slot_count, size),
        )
        super().run(forward_stream, stream, progress)
        self._add_the_linear_part(stream, progress)

    def step_back(self, stream: Stream, lowest: int) -> None:
        batch, step = self.batch, int(self.batch.cursor[STEP])
        later, information = self._lines_before, self._lines[len(batch.later) :]
        later[:] = self._lines
        super().step_back(stream, step)
        sources = self._table[:, step + 1 :], later, batch.later
        is_finished = batch.cursor[STEP] < step
        if is_finished and self._information.kernel.bind(batch.size, information, *sources)():
            at_fault = first_nan(information, batch.size)
            raise self.forward.pair_error(step + 1, batch.later[:, at_fault], later[:, at_fault])

    def _add_the_linear_part(self, stream: Stream, progress: Progress) -> None:
        problem, paths = self.forward.problem, self.batch.paths
        states, carried = len(problem.model.states), problem.model.carried
        kalman = Kalman(problem, report=lambda _: progress.smoothed(1.0))
        self._moments = RunningMoments((len(paths), states))
        for trajectory in range(self.batch.size):
            kalman.follow(paths[:, :, trajectory].T)
            kalman.filter()
            with np.errstate(all="ignore"):
                self._moments.add(*(part[:, :states] for part in kalman.smoothed()))
            paths[:, :carried, trajectory] = kalman.draw_paths(stream, 1)[..., 0].T

    def output(self) -> Arrays:
        return super().output() | {
            "moments": np.stack([self._moments.mean, self._moments.variance])
        }


class MarginalExhaustiveSampler(_MarginalSampler, RejectionSampler):
    pass


class MarginalMetropolisSampler(_MarginalSampler, MetropolisSampler):
    pass
