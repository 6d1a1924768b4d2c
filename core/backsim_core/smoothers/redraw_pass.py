"""Samplers that give trajectories states which the filter never drew."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import ZERO, Expr, leaf, substitute, total, where
from backsim_core.language.kernel import Kernel, compile_kernel, varying
from backsim_core.language.model import Block, Model, slots
from backsim_core.language.row_table import RowTable
from backsim_core.language.structure import log_link
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream
from backsim_core.smoothers import redraw_loop as loop
from backsim_core.smoothers.backward_kernels import filled, first_nan, pair_error
from backsim_core.smoothers.history import WORK_AT_ONCE, Progress
from backsim_core.smoothers.walk import STEP, Walker


@dataclass(frozen=True)
class _Kernels:
    table: RowTable
    draws: list[tuple[Kernel, Noise]]
    """From `initial`, then from the transition. They read the table, parents and noise."""
    observe: Kernel
    """The observations' log density. Reads the table, parents and states."""
    link: Kernel
    """Adds the link to a score. Reads the table, states, later states and the score."""


@lru_cache(maxsize=64)
def _kernels(model: Model) -> _Kernels:
    noises, score = (Noise(), Noise()), leaf("score")
    current = slots("current", model.slot_count)
    drawn = [
        _drawn(model.initial, current, noises[0]),
        _drawn(model.transition, current, noises[1]),
    ]
    observed = total(draw.log_density for draw in model.observation.draws)
    # A state that the observations rule out may be one from which the model cannot go on.
    linked = where(score > -math.inf, score + log_link(model), -math.inf)
    table = RowTable(model, [*drawn[0], *drawn[1], observed, linked])
    parents = table.source, varying(slots("previous", model.slot_count))
    return _Kernels(
        table,
        [
            (compile_kernel(values, *parents, varying([*noise.normals, *noise.uniforms])), noise)
            for values, noise in zip(drawn, noises, strict=True)
        ],
        compile_kernel([observed], *parents, varying(current)),
        compile_kernel([linked], *parents, varying(current), varying([score])),
    )


def _drawn(block: Block, current: list[Expr], noise: Noise) -> list[Expr]:
    values: dict[Expr, Expr] = dict.fromkeys(current, ZERO)
    for draw in block.draws:
        values.update(zip(draw.values, substitute(draw.sample(noise), values), strict=True))
    for target, state in block.computed:
        [values[target]] = substitute([state.value], values)
    return [values[node] for node in current]


class _Redrawing(Walker):
    def __init__(
        self, forward: ForwardPass, trajectories: int, moves: int, keeps_slots: bool
    ) -> None:
        super().__init__(forward, trajectories, keeps_slots)
        model = forward.problem.model
        kernels = self._kernels = _kernels(model)
        first, later = (
            (kernel.address, len(noise.normals), len(noise.uniforms))
            for kernel, noise in kernels.draws
        )
        table = filled(kernels.table, forward)
        self._program = loop.Program(
            first, later, kernels.observe.address, kernels.link.address, table
        )
        states, parents, candidates = workspace(3, model.slot_count, trajectories)
        self._site = loop.Site(
            moves=moves,
            states=states,
            parents=parents,
            candidates=candidates,
            proposed=workspace(trajectories, dtype=np.int32),
            noise=workspace(max(sum(first[1:]), sum(later[1:])), trajectories),
            offered=workspace(1, trajectories),
            scores=workspace(trajectories),
        )

    def _redraw(self, stream: Stream, lowest: int, from_filter: bool) -> None:
        walk, site = self.walk, self._site
        status = loop.redraw(
            self._program, self.past, walk, site, stream, lowest, WORK_AT_ONCE, from_filter
        )
        if status == loop.OK:
            return
        step = int(walk.cursor[STEP])
        index = first_nan(np.vstack([site.candidates, site.offered]), walk.size)
        state = site.candidates[:, index]
        if status == loop.NAN_IN_LINK:
            raise pair_error(self.forward, step + 1, state, walk.later[:, index])
        parent = site.parents[:, index] if step else state
        weighed = self.forward.problem.model.observation.draws
        raise pair_error(self.forward, step, parent, state, weighed)


class ProposingWalker(_Redrawing):
    """Makes `moves` joint proposals of a filter parent and a new state at each step."""

    def __init__(self, forward: ForwardPass, trajectories: int, moves: int) -> None:
        super().__init__(forward, trajectories, moves, keeps_slots=False)

    def go_down(self, stream: Stream, lowest: int) -> None:
        self._redraw(stream, lowest, from_filter=True)


class SweepingWalker(_Redrawing):
    """Follows the lineage, then sweeps the paths from last step to first, one move at each."""

    def __init__(self, forward: ForwardPass, trajectories: int, sweeps: int) -> None:
        super().__init__(forward, trajectories, 1, keeps_slots=True)
        self._sweeps, self._begun = sweeps, 0
        self._mixing: Arrays = {}

    def run(self, forward_stream: Stream, stream: Stream, progress: Progress) -> None:
        super().run(forward_stream, stream, progress)
        traced = super().output()
        paths, lineage = traced["paths"], traced["origins"].copy()
        start = _centred(paths)
        while self._begun < self._sweeps:
            if self._begun == self._sweeps // 2:
                halfway = _covariance(*[_centred(paths)] * 2)
            self._begun += 1
            self.sweep(stream, progress)
        end = _centred(paths)
        moments = [_covariance(*pair) for pair in ((start, start), (start, end), (end, end))]
        self._mixing = {"lineage": lineage, "moments": np.array([halfway, *moments])}

    def sweep(self, stream: Stream, progress: Progress) -> None:
        self.walk.cursor[STEP] = self.forward.steps - 1
        while self.walk.cursor[STEP] >= 0:
            self._redraw(stream, 0, from_filter=False)
            progress.smoothed(self.share_done())

    def share_done(self) -> float:
        return (self._begun + super().share_done()) / (self._sweeps + 1)

    def output(self) -> Arrays:
        """Adds the origins before any sweep, and moments by step and state: the variance half-way,
        that at the start, the start's covariance with the end, and the variance at the end."""
        return super().output() | self._mixing


@np.errstate(all="ignore")
def _centred(paths: Floats) -> Floats:
    return paths - paths.mean(axis=-1, keepdims=True)


@np.errstate(all="ignore")
def _covariance(first: Floats, second: Floats) -> Floats:
    return np.vecdot(first, second) / first.shape[-1]
