"""Rao-Blackwellised PGAS: conditional SMC for the sampled slots alone.

Each new path of those slots is completed by an exact draw of the linear part.
"""

from dataclasses import replace
from typing import Annotated

import numpy as np

from backsim_core.algorithms.kalman.kalman import Kalman
from backsim_core.algorithms.likelihood.likelihood import MarginalLikelihood
from backsim_core.algorithms.mcmc.start import LEAST_PARTICLES
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.rao_blackwell.backward import (
    information_kernel,
    marginal_backward_kernels,
)
from backsim_core.algorithms.rao_blackwell.forward import MarginalPass
from backsim_core.algorithms.rao_blackwell.steps import line_count
from backsim_core.algorithms.smc.ancestor_sampling import AncestorSampler
from backsim_core.algorithms.smc.forward_kernels import Mode
from backsim_core.algorithms.smc.forward_pass import FilterSettings
from backsim_core.errors import JobError
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.shapes import Particles, Path, Table
from backsim_core.numerics.streams import Stream
from backsim_core.protocol.budget import Budget


class _MarginalAncestorSampler(AncestorSampler):
    def __init__(self, forward: MarginalPass) -> None:
        problem, self._forward = forward.problem, forward
        kernels = marginal_backward_kernels(problem.model)
        super().__init__(problem, forward.parameters, forward.cloud.size, kernels=kernels)

    def failure(self, step: int, parents: Particles, path: Path) -> JobError:
        index = int(np.argmax(np.isnan(self.ancestry.futures[-1, : parents.shape[1]])))
        return self._forward.pair_error(step, parents[:, index], path[:, step])


@compiled
def _filter_information(
    kernel: int,
    table: Table,
    path: Path,
    steps: int,
    out: Annotated[Floats, "line 1"],
    stream: Stream,
) -> int:
    """Fill the path's last lines with its backward information. Returns 0, or a step at fault."""
    for step in range(steps - 1, 0, -1):
        blocks = at(out, 0), at(table, step), at(path, step), at(path, step - 1)
        if run_kernel(kernel, 0, 1, stream, blocks):
            return step
        for line in range(len(out)):
            path[len(path) - len(out) + line, step - 1] = out[line, 0]
    return 0


class MarginalSweep:
    """Conditional SMC whose ancestors are weighed by the reference's whole future, at O(1) each."""

    def __init__(self, problem: Problem, particles: int) -> None:
        model, steps = problem.model, problem.series.steps
        settings = FilterSettings(particles, ess_threshold=1.0)
        self._forward = forward = MarginalPass(
            problem, settings, steps, keeps_lineage=True, mode=Mode.CONDITIONAL
        )
        forward.sample_ancestors_with(_MarginalAncestorSampler(forward))
        self.parameters, self.renewed, self.tally = (
            forward.parameters,
            forward.renewed,
            forward.tally,
        )
        self.reference, self.reports = forward.reference[: model.slot_count], forward.reports
        self._kalman = Kalman(problem, all_slots=True)
        self._information = information_kernel(model)
        self._table, self._fill_table = self._information.table.filler(
            self.parameters, problem.series.table, steps
        )
        self._out = workspace(line_count(model) - model.slot_count, 1)

    def likelihood(self) -> MarginalLikelihood:
        problem, own = self._forward.problem, self._forward.settings
        settings = replace(own, particles=max(own.particles, LEAST_PARTICLES))
        forward = MarginalPass(problem, settings, problem.series.steps, keeps_lineage=True)
        return MarginalLikelihood(forward, all_slots=True)

    def run(self, stream: Stream, budget: Budget, path: Path) -> None:
        forward, lines = self._forward, self._forward.reference
        self.renewed[:] = 0
        forward.use_parameters()
        self._fill_table()
        kernel = self._information.kernel.address
        if step := _filter_information(
            kernel, self._table, lines, forward.steps, self._out, stream
        ):
            raise forward.pair_error(step, lines[:, step - 1], lines[:, step])
        for _ in forward.run(stream):
            budget.check()
        forward.draw_path(stream, path, budget.check)
        self._kalman.parameters[:] = self.parameters
        self._kalman.report = lambda _: budget.check()
        self._kalman.redraw(stream, path)
