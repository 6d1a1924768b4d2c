"""The Rao-Blackwellised particle filter (Lindsten and Schön, 2013, section 4.4).

It is the one forward pass, with kernels from `steps`.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from backsim_core.algorithms.kalman.failures import linear_failure
from backsim_core.algorithms.problem import Problem
from backsim_core.algorithms.rao_blackwell.steps import line_count, move
from backsim_core.algorithms.smc import forward_loop as loop
from backsim_core.algorithms.smc.forward_kernels import ForwardKernels, Mode, compile_move
from backsim_core.algorithms.smc.forward_pass import FilterSettings, ForwardPass
from backsim_core.codegen.row_table import RowTable
from backsim_core.codegen.sources import shared, varying
from backsim_core.errors import JobError
from backsim_core.ir.expressions import leaves
from backsim_core.model.distributions.entry import Noise
from backsim_core.model.linear import linear_states
from backsim_core.model.model import Draw, Model, slots
from backsim_core.numerics.shapes import State
from backsim_core.numerics.streams import Stream

_PARTICLES_SUMMARISED_AT_ONCE = 20_000


@lru_cache(maxsize=64)
def marginal_kernels(model: Model, mode: Mode, summarises: bool) -> ForwardKernels:
    noises = Noise(), Noise()
    first, later = (
        move(model, is_first, noise, mode is Mode.CONDITIONAL, summarises)
        for is_first, noise in zip((True, False), noises, strict=True)
    )
    lines, previous = len(later) - 1, slots("previous", len(later))
    later[-1] += previous[-1]
    table = RowTable(model, [*first, *later])
    sources = table.source, varying(previous), shared(slots("reference", lines))
    return ForwardKernels(
        lines,
        sorted(node.key for node in leaves(later, "previous") if node.key < lines),
        table,
        compile_move(first, noises[0], *sources),
        compile_move(later, noises[1], *sources),
    )


class MarginalPass(ForwardPass):
    """When it summarises, a particle's carried slots are a joint draw, as in the plain filter."""

    def __init__(
        self,
        problem: Problem,
        settings: FilterSettings,
        history: int = 2,
        keeps_lineage: bool = False,
        summarises: bool = False,
        mode: Mode = Mode.FILTER,
    ) -> None:
        self._summarises = summarises
        if summarises:
            history = max(history, _PARTICLES_SUMMARISED_AT_ONCE // (settings.particles + 16))
        kernels = marginal_kernels(problem.model, mode, summarises)
        super().__init__(problem, settings, history, keeps_lineage, summarises, mode, kernels)

    def run(self, stream: Stream, start: int = 0, stop: int | None = None) -> Iterator[int]:
        stop = self.steps if stop is None else stop
        span = len(self.cloud.particles) if self._summarises else self.steps
        for first in range(start, stop, span):
            for reached in super().run(stream, first, min(first + span, stop)):
                if self._summarises:
                    self._use_mixture_moments(np.arange(start, reached))
                start = reached
                yield reached

    def _use_mixture_moments(self, steps: Any) -> None:
        """In place of the moments of the draws, which still give the quantiles."""
        model, cloud = self.problem.model, self.cloud
        lines = cloud.particles[steps % len(cloud.particles), line_count(model) :, : cloud.size]
        weights, means, variances = np.exp(lines[:, -1:]), lines[:, :-1:2], lines[:, 1::2]
        weights /= weights.sum(axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            mean = (weights * means).sum(axis=-1)
            variance = (weights * (variances + (means - mean[..., None]) ** 2)).sum(axis=-1)
        states = np.array([model.states.index(name) for name in linear_states(model)])
        columns = loop.FIRST_STATISTIC + (2 + len(self.settings.levels)) * states
        cloud.records[steps[:, None], columns] = mean
        cloud.records[steps[:, None], columns + 1] = variance

    def _failure(self, status: int, step: int) -> JobError:
        if status != loop.NAN_IN_MOVE:
            return super()._failure(status, step)
        cloud, current = self.cloud, self.particles_at(step)
        before = self.particles_at(max(step - 1, 0))
        parents = cloud.parents if cloud.records[step, loop.RESAMPLED] else before
        index = int(np.argmax(np.isnan(current[:, : cloud.size]).any(axis=0)))
        return self.pair_error(step, parents[:, index], current[:, index])

    def pair_error(
        self, step: int, previous: State, current: State, weighed: Sequence[Draw] | None = None
    ) -> JobError:
        return linear_failure(self.problem, step, self.parameters, previous, current)
