"""Samplers that give trajectories states which the filter never drew."""

import math
from functools import lru_cache
from itertools import product

import numpy as np

from backsim_core.errors import ModelError
from backsim_core.filters.forward_kernels import Move, compile_move
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.filters.proposals import Mover, Proposal
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import Expr, leaf, substitute, where
from backsim_core.language.kernel import POSITION, varying
from backsim_core.language.model import Model, joint_log_density, slots
from backsim_core.language.row_table import RowTable
from backsim_core.language.structure import linking_draws
from backsim_core.language.unrolling import filled_in, following, unroll
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.streams import Stream
from backsim_core.smoothers import redraw_loop as loop
from backsim_core.smoothers.backward_kernels import filled, first_nan, pair_error
from backsim_core.smoothers.history import WORK_AT_ONCE, Progress
from backsim_core.smoothers.walk import STEP, Walker

_IS_FRESH = leaf("is_fresh")


@lru_cache(maxsize=64)
def _moves(model: Model, proposal: Proposal) -> tuple[RowTable, list[Move]]:
    """In the order of `Program.moves`."""
    kinds = [(Noise(), first, last) for first, last in product((True, False), repeat=2)]
    outputs = [_candidate(model, proposal, *kind) for kind in kinds]
    table = RowTable(model, [node for nodes in outputs for node in nodes], rows_ahead=1)
    parents = varying(slots("previous", model.slot_count))
    reference = varying([*slots("reference", 2 * model.slot_count), _IS_FRESH])
    return table, [
        compile_move(nodes, noise, table.source, parents, reference)
        for nodes, (noise, *_) in zip(outputs, kinds, strict=True)
    ]


def _candidate(
    model: Model, proposal: Proposal, noise: Noise, is_first: bool, is_last: bool
) -> list[Expr]:
    """A state's slots and log weight. A linearized proposal heeds the later state too."""
    bridges = proposal == "linearized" and not is_last
    mover = Mover(model, noise, is_first, is_conditional=True, bridge=int(bridges))
    drawn, log_weight = mover.move(proposal)
    [row] = unroll(model, is_first, lambda draw, _: [drawn[slot.key] for slot in draw.values])
    if not (is_last or bridges):
        later = slots("reference", 2 * model.slot_count)[model.slot_count :]
        beyond = following(model, row, 1)
        beyond.update(zip(slots("current", model.slot_count), later, strict=True))
        linked = log_weight + joint_log_density(filled_in(linking_draws(model), beyond))
        log_weight = where(log_weight > -math.inf, linked, log_weight)
    # A state that the observations rule out may be one from which the model cannot go on.
    is_ruled_out = joint_log_density(row.observations).equals(-math.inf)
    # The mover keeps the reference at position 0; here a flag asks that of every position.
    return substitute([*drawn, where(is_ruled_out, -math.inf, log_weight)], {POSITION: _IS_FRESH})


class _Redrawing(Walker):
    def __init__(
        self, forward: ForwardPass, trajectories: int, moves: int, keeps_slots: bool
    ) -> None:
        super().__init__(forward, trajectories, keeps_slots)
        problem, lines = forward.problem, forward.problem.model.slot_count
        table, self._moves = _moves(problem.model, problem.options.proposal)
        calls = np.array([move.calling for move in self._moves]).reshape(2, 2, 3)
        self._program = loop.Program(calls, filled(table, forward))
        self._site = loop.Site(
            moves=moves,
            reference=workspace(2 * lines + 1, trajectories),
            parents=workspace(lines, trajectories),
            candidates=workspace(lines + 1, trajectories),
            proposed=workspace(trajectories, dtype=np.int32),
            noise=workspace(
                max(move.normals + move.uniforms for move in self._moves), trajectories
            ),
            scores=workspace(trajectories),
        )

    def _redraw(self, stream: Stream, lowest: int, from_filter: bool) -> None:
        forward, walk, site = self.forward, self.walk, self._site
        if not loop.redraw(
            self._program, self.past, walk, site, stream, lowest, WORK_AT_ONCE, from_filter
        ):
            return
        step, index = int(walk.cursor[STEP]), first_nan(site.candidates, walk.size)
        state = site.candidates[:, index]
        parent = site.parents[:, index] if step else state
        error = pair_error(forward, step, parent, state, forward.problem.model.observation.draws)
        if isinstance(error, ModelError) or step + 1 == forward.steps:
            raise error
        raise pair_error(forward, step + 1, state, walk.later[:, index])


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
