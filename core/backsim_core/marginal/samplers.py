"""The option `marginalize` of PMMH and PGAS: particles for the sampled slots alone.

Each new path of those slots is completed by an exact draw of the linear part.
"""

from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from backsim_core.errors import JobError
from backsim_core.exact.kalman_pass import Kalman
from backsim_core.exact.samplers import draw_linear_part, state_moments
from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.parent_kernels import LinkKernels
from backsim_core.filters.parents import Parents
from backsim_core.jobs.method import Options, Problem
from backsim_core.jobs.protocol import Budget
from backsim_core.language.kernel import compile_kernel, shared, varying
from backsim_core.language.model import Model, slots
from backsim_core.language.row_table import RowTable
from backsim_core.marginal.backward import information_kernel
from backsim_core.marginal.forward import MarginalPass
from backsim_core.marginal.steps import line_count, log_link
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.streams import Stream
from backsim_core.samplers.likelihood import ParticleLikelihood
from backsim_core.samplers.starting import LEAST_PARTICLES

_PLAIN = {"proposal": "bootstrap", "auxiliary": False, "states": "path", "truncation": None}


class MarginalizeOptions(Options):
    marginalize: bool = Field(
        default=False,
        description="Integrate out the states that are linear and Gaussian given the others, "
        "with a Kalman filter in each particle.",
    )


MarginalizeOptionsT = TypeVar("MarginalizeOptionsT", bound=MarginalizeOptions)


def is_marginalized(problem: Problem[Any]) -> bool:
    return getattr(problem.options, "marginalize", False)


def resolve_marginalized(options: MarginalizeOptionsT, obstacle: str | None) -> MarginalizeOptionsT:
    if obstacle:
        message = f"{options.name} cannot run with 'marginalize': {obstacle}. Leave it out."
        raise JobError("method_not_applicable", message)
    for name, plain in _PLAIN.items():
        if getattr(options, name, None) not in (None, plain):
            raise JobError("invalid_job", f"Leave '{name}' out when 'marginalize' is true.")
    return options.model_copy(update={"proposal": "bootstrap"})


class MarginalLikelihood(ParticleLikelihood):
    def __init__(
        self, forward: ForwardPass, correlation: float = 0.0, all_slots: bool = False
    ) -> None:
        super().__init__(forward, correlation=correlation)
        self._kalman = Kalman(forward.problem, all_slots)

    def accept(self, stream: Stream, budget: Budget, path: Floats) -> Floats:
        super().accept(stream, budget, path)
        self._kalman.parameters[:] = self.parameters
        draw_linear_part(self._kalman, stream, budget, path)
        return state_moments(self._kalman)


@lru_cache(maxsize=64)
def _link_kernels(model: Model) -> LinkKernels:
    parents = slots("previous", line_count(model) + 1)
    log_weight = parents[-1] + log_link(model)
    table = RowTable(model, [log_weight])
    sources = table.source, varying(parents), shared(slots("current", line_count(model)))
    return LinkKernels(table, compile_kernel([log_weight], *sources), 0, [], None)


class _MarginalParents(Parents):
    def __init__(self, forward: MarginalPass) -> None:
        problem, self._forward = forward.problem, forward
        kernels = _link_kernels(problem.model)
        super().__init__(problem, forward.parameters, forward.cloud.size, kernels=kernels)

    def failure(self, step: int, parents: Floats, path: Floats) -> JobError:
        index = int(np.argmax(np.isnan(self.chooser.futures[-1, : parents.shape[1]])))
        return self._forward.pair_error(step, parents[:, index], path[:, step])


@compiled
def _inform(
    kernel: int, table: Floats, path: Floats, steps: int, out: Floats, stream: Stream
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

    def __init__(self, problem: Problem[Any]) -> None:
        model, steps = problem.model, problem.series.steps
        self._forward = forward = MarginalPass(problem, Mode.CONDITIONAL, steps, True)
        forward.sample_ancestors_with(_MarginalParents(forward))
        self.parameters, self.renewed, self.tally = (
            forward.parameters,
            forward.renewed,
            forward.tally,
        )
        self.reference = forward.reference[: model.slot_count]
        self._kalman = Kalman(problem, all_slots=True)
        self._information = information_kernel(model)
        self._table, self._fill_table = self._information.table.filler(
            self.parameters, problem.series.table, steps
        )
        self._out = workspace(line_count(model) - model.slot_count, 1)

    def scout(self) -> MarginalLikelihood:
        problem = self._forward.problem
        particles = max(problem.options.particles, LEAST_PARTICLES)
        forward = MarginalPass(
            problem, Mode.FILTER, problem.series.steps, True, particles=particles
        )
        return MarginalLikelihood(forward, all_slots=True)

    def run(self, stream: Stream, budget: Budget, path: Floats) -> None:
        forward, lines = self._forward, self._forward.reference
        self.renewed[:] = 0
        forward.use_parameters()
        self._fill_table()
        kernel = self._information.kernel.address
        if step := _inform(kernel, self._table, lines, forward.steps, self._out, stream):
            raise forward.pair_error(step, lines[:, step - 1], lines[:, step])
        for _ in forward.run(stream):
            budget.check()
        forward.draw_path(stream, path, budget.check)
        self._kalman.parameters[:] = self.parameters
        draw_linear_part(self._kalman, stream, budget, path)
