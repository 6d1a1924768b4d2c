"""The working arrays and kernels of the forward-backward algorithm."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from backsim_core.algorithms.failures import nan_error, zero_weight_error
from backsim_core.algorithms.hmm import loop
from backsim_core.algorithms.outputs import weighted_statistics
from backsim_core.algorithms.problem import Problem
from backsim_core.codegen.kernel import Kernel, compile_kernel
from backsim_core.codegen.row_table import RowTable
from backsim_core.codegen.sources import shared, varying
from backsim_core.errors import JobError
from backsim_core.ir.expressions import ZERO, Expr, evaluate, frontier, leaf, substitute, where
from backsim_core.model.finite import Moves, finite_chain
from backsim_core.model.model import Model, joint_log_density, slots
from backsim_core.numerics.arrays import Floats, Indices, workspace
from backsim_core.numerics.moments import STATISTICS, new_histogram
from backsim_core.numerics.streams import Stream, fill_uniform, new_stream

MOST_TALLIED_VALUES = 64
_MOVES_AT_ONCE = 2_000_000


def move_outputs(model: Model, is_first: bool) -> list[Expr]:
    """A move's carried slots, then its log weight."""
    block = model.initial if is_first else model.transition
    current = slots("current", model.carried)
    values = dict(zip(current, current, strict=True))
    values |= {slot: state.value for slot, state in block.computed}
    if is_first:
        # With no row before it, the first row's state stands in for its own past.
        values |= {leaf("previous", slot.key): values[slot] for slot in current}
    observed = [] if is_first and model.starts_early else model.observation.draws
    latent = [draw.log_density for draw in block.draws]
    seen = substitute([joint_log_density(observed)], values)
    log_weight = ZERO
    for term in (*latent, *seen):
        # What follows an impossible draw may be undefined.
        log_weight = where(log_weight > -math.inf, log_weight + term, -math.inf)
    return [*(values[slot] for slot in current), log_weight]


class FinitePass:
    def __init__(self, problem: Problem, summarises: bool = True) -> None:
        model, steps = problem.model, problem.series.steps
        self.problem, self.steps = problem, steps
        self.parameters = problem.parameter_block()
        chain = finite_chain(model)
        self._moves = chain.first, chain.later
        outputs = [move_outputs(model, is_first) for is_first in (True, False)]
        table = RowTable(model, [*outputs[0], *outputs[1]])
        self.tallied: dict[str, Floats] = {}
        """The values of each state that has a few fixed ones, in the order of `probabilities`."""
        tallies = self._tallies(outputs, len(model.states) * summarises)
        self.space = loop.Space(
            table=workspace(len(table.entries), steps),
            log_filter=np.zeros((steps + 1, chain.configurations)),
            log_likelihoods=np.zeros(steps),
            reached=np.zeros(chain.configurations),
            chances=np.zeros(chain.configurations),
            histogram=new_histogram(max(len(moves.sources) for moves in self._moves)),
            statistics=np.zeros((steps, len(model.states) * summarises, STATISTICS)),
            probabilities=np.zeros((steps, sum(map(len, self.tallied.values())))),
        )
        self.output_statistics = np.zeros((steps, len(model.outputs) * summarises, STATISTICS))
        self._kept: list[Kernel | Floats] = [table.fill]
        self._fills = [
            table.fill.bind(steps, self.space.table, self.parameters, problem.series.table)
        ]
        self._steps = tuple(
            self._step(table, *parts) for parts in zip(self._moves, outputs, tallies, strict=True)
        )

    def filter(self, report: Callable[[float], None], summarises: bool = False) -> None:
        for fill in self._fills:
            fill()
        self.space.probabilities[:] = 0.0
        first, later = self._steps
        piece, stream = max(1, _MOVES_AT_ONCE // (50 + len(later.sources))), new_stream(0)
        has_outputs = summarises and self.output_statistics.size > 0
        piece = 1 if has_outputs else piece
        for start in range(0, self.steps, piece):
            stop = min(start + piece, self.steps)
            reached = loop.forward_steps(first, later, self.space, stream, summarises, start, stop)
            if reached < stop:
                raise self._failure(reached)
            if has_outputs:
                self._summarise_outputs(start)
            report(stop / self.steps)

    def smooth(
        self, report: Callable[[float], None], stream: Stream, count: int, start: int = 0
    ) -> Floats:
        """After `filter`: summarise, and draw paths by carried slot, step and trajectory.

        With `start` at the last step, this gives joint draws of that step alone.
        """
        space, (first, later) = self.space, self._steps
        space.probabilities[:], space.chances[:] = 0.0, np.exp(space.log_filter[-1])
        paths, points = (
            np.zeros((self.problem.model.carried, self.steps, count)),
            workspace(count + 1),
        )
        fill_uniform(stream, points, count)
        cumulative = space.chances.cumsum()
        places = cumulative.searchsorted(points[:count] * cumulative[-1]).astype(np.int32)
        piece = max(1, _MOVES_AT_ONCE // (50 + len(later.sources) + count))
        piece = 1 if self.output_statistics.size else piece
        for stop in range(self.steps, start, -piece):
            lowest = max(start, stop - piece)
            loop.backward_steps(first, later, space, stream, paths, places, points, lowest, stop)
            if self.output_statistics.size:
                self._summarise_outputs(lowest)
            report(1 - lowest / self.steps)
        return paths[:, start:]

    def _summarise_outputs(self, step: int) -> None:
        """While the moves still hold this step's states and chances."""
        moves = self._steps[step > 0]
        [self.output_statistics[step]] = weighted_statistics(
            self.problem, step, moves.outputs[None], moves.masses[None, : len(moves.sources)]
        )

    def _step(
        self,
        table: RowTable,
        moves: Moves,
        outputs: list[Expr],
        tallies: Annotated[Indices, "state move"],
    ) -> loop.Step:
        model, count = self.problem.model, len(moves.sources)
        # What reads no data, as transition probabilities seldom do, is worked out once.
        features = frontier(outputs, lambda node: "column" not in node.kinds)
        features = [node for node in features if node.kinds != {"parameter"}]
        values, block = workspace(len(moves.values), count), workspace(len(features), count)
        for line, numbers in zip(values, moves.values.values(), strict=True):
            line[:count] = numbers
        fill = compile_kernel(features, shared(model.parameter_leaves), varying(list(moves.values)))
        kernel = compile_kernel(outputs, table.source, varying(features))
        self._kept += [fill, kernel, values]
        self._fills.append(fill.bind(count, block, self.parameters, values))
        bounds = moves.targets.searchsorted(np.arange(len(self.space.chances) + 1))
        return loop.Step(
            kernel.address,
            block,
            workspace(len(outputs), count),
            moves.sources,
            bounds.astype(np.int32),
            tallies,
            *workspace(2, count),
        )

    def _tallies(self, outputs: list[list[Expr]], states: int) -> list[Indices]:
        codes: list[list[Any]] = [[], []]
        for slot, name in enumerate(self.problem.model.states[:states]):
            found = [
                np.broadcast_to(
                    evaluate([nodes[slot]], m.values).get(nodes[slot], np.nan), len(m.sources)
                )
                for nodes, m in zip(outputs, self._moves, strict=True)
            ]
            values = np.unique(np.concatenate(found))
            if len(values) <= MOST_TALLIED_VALUES and np.isfinite(values).all():
                offset = sum(map(len, self.tallied.values()))
                self.tallied[name] = values
                for lines, line in zip(codes, found, strict=True):
                    lines.append(offset + values.searchsorted(line))
        return [
            np.array(lines, dtype=np.int32).reshape(len(lines), len(moves.sources))
            for lines, moves in zip(codes, self._moves, strict=True)
        ]

    def _failure(self, step: int) -> JobError:
        model, moves, made = self.problem.model, self._moves[step > 0], self._steps[step > 0]
        outputs = made.outputs[:, : len(moves.sources)]
        possible = self.space.log_filter[step][moves.sources] > -np.inf
        values = moves.values | dict(zip(slots("current", model.carried), outputs, strict=False))
        if not step:
            values |= dict(zip(slots("previous", model.carried), outputs, strict=False))
        known = self.problem.known_at(step, self.parameters)
        known |= {node: line[possible] for node, line in values.items()}
        log_weights = outputs[-1, possible]
        if (log_weights == -np.inf).all():
            return zero_weight_error(self.problem, step, known, is_exact=True)
        latent = (model.transition if step else model.initial).draws
        index = int(np.argmax(np.isnan(log_weights)))
        return nan_error(self.problem, step, known, index, [*latent, *model.observation.draws])
