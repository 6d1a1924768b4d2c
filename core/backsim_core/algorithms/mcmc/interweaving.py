"""Update the parameters again with the shocks held still (Yu and Meng, 2011).

A long path pins down the parameters of its own noise, so the centred step moves them slowly.
The shocks say nothing about them, and the two steps together beat either alone.
"""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np

from backsim_core.algorithms.mcmc.parameter_step import ParameterStep
from backsim_core.algorithms.problem import Problem
from backsim_core.codegen.kernel import compile_kernel
from backsim_core.codegen.sources import shared, varying
from backsim_core.ir.expressions import ZERO, Expr, leaves, where
from backsim_core.model.distributions.entry import RESOLUTION
from backsim_core.model.innovations import innovation_form, normal_draws, shocks_of
from backsim_core.model.model import Block, slots
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.shapes import ParameterBlock, Path
from backsim_core.numerics.streams import Stream, fill_normal
from backsim_core.protocol.checkpoints import Arrays

_IMPERCEPTIBLE = 0.01
"""A change in the log density that says that the data cannot tell two paths apart."""
# It is dropped after warm-up unless it moves some parameter this much, beside the centred step.
_WORTHWHILE = 0.05


def interwoven_parameters(problem: Problem) -> list[str]:
    read = leaves(
        [node for draw in normal_draws(problem.model) for node in draw.inputs], "parameter"
    )
    moved = {node.key for node in problem.model.moved_with(node.key for node in read)}
    return [name for name in problem.free if name in moved]


class NonCentredStep:
    def __init__(
        self, problem: Problem, centred: ParameterStep, parameters: ParameterBlock, reference: Path
    ) -> None:
        model, steps = problem.model, problem.series.steps
        self._centred, self._reference, self._steps = centred, reference, steps
        draws = normal_draws(model)
        form = innovation_form(model, draws)
        self._shocks, added = (
            slice(model.slot_count, form.slot_count),
            form.slot_count - model.slot_count,
        )
        # After the shocks, a line for each is NaN where rounding has lost it.
        self._rebuilt = workspace(form.slot_count + added, reference.shape[1])
        self._site = " or ".join(dict.fromkeys(str(draw.site) for draw in draws[::-1]))
        self.step = ParameterStep(
            replace(problem, model=form), parameters, self._rebuilt, interwoven_parameters(problem)
        )
        self.step.point = centred.point
        self.jumps = np.zeros((2, len(problem.free)))
        """Squared, in late warm-up: by the centred step, and by this one."""
        current, previous = slots("current", model.slot_count), slots("previous", model.slot_count)
        sources = (
            shared(model.parameter_leaves),
            varying(model.columns_read),
            varying(current),
            varying(previous),
        )

        def with_shocks(block: Block) -> list[Expr]:
            lost = [
                where(draw.is_resolved, 0, math.nan)
                for draw in block.draws
                if draw in draws
                for _ in draw.values
            ]
            unused = [ZERO] * (added - len(lost))
            return [*current, *shocks_of(block, draws), *unused, *lost, *unused]

        blocks = (self.step.path, problem.series.table, reference)
        first, later = (
            compile_kernel(with_shocks(block), *sources)
            for block in (model.initial, model.transition)
        )
        out, columns, path = (block[:, 1:] for block in blocks)
        self._standardise = (
            first.bind(1, blocks[0], parameters, *blocks[1:]),
            later.bind(steps - 1, out, parameters, columns, path, reference),
        )

    @property
    def is_worthwhile(self) -> bool:
        return is_worthwhile(self.jumps)

    def update(self, stream: Stream, adapt: bool) -> None:
        if sum(standardise() for standardise in self._standardise):
            self._redraw_lost_shocks(stream)
        path, rebuilt = (
            block[: len(self._reference), : self._steps]
            for block in (self._reference, self._rebuilt)
        )
        # In a chaotic model rounding alone keeps the shocks from giving the path back.
        allowed = 1e-8 * np.ptp(path) + 100 * self._steps * RESOLUTION * np.abs(path).max()
        if np.isfinite(self.step.evaluate(stream)) and np.abs(rebuilt - path).max() <= allowed:
            self.step.update(stream, adapt)
            path[:] = self._centred.path[:, : self._steps] = rebuilt

    def _redraw_lost_shocks(self, stream: Stream) -> None:
        """A shock too small to show in the path is independent of the data, and so is N(0, 1)."""
        lines = self.step.path[:, : self._steps]
        shocks, is_lost = lines[self._shocks], np.isnan(lines[self._shocks.stop :])
        before, rounded, fresh = (
            self.step.evaluate(stream),
            shocks[is_lost],
            workspace(is_lost.sum()),
        )
        fill_normal(stream, fresh, len(rounded))
        shocks[is_lost] = fresh[: len(rounded)]
        if abs(self.step.evaluate(stream) - before) > _IMPERCEPTIBLE:
            shocks[is_lost], self.step.reports.unresolved = rounded, self._site

    def checkpoint(self) -> Arrays:
        return self.step.checkpoint() | {"jumps": self.jumps}

    def restore(self, state: Arrays) -> None:
        self.step.restore(state)
        self.jumps[:] = state["jumps"]


def is_worthwhile(jumps: Annotated[Floats, "2 coordinate"]) -> bool:
    return bool((jumps[1] >= _WORTHWHILE * jumps[0]).any())
