"""Forward and backward sums for one state with one draw a step, on a grid of its values.

A continuous state moves between cells by differences of its distribution function. The error then
falls as the square of the cells' width, and Richardson's extrapolation from two grids removes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..laws import Floats
from ..program import Data, Scope, Statement, statement
from .scales import Scale
from .solution import Batch, Mixture, Problem, Solution, normalised, size_of

_CELLS = 72
_SURVEY_CELLS = 200
# How fast cells may widen with distance. A sudden wide cell would spoil the tails next to it.
_GRADING = 0.6
_KEPT_MATRICES = 24
# The values of a state at which the observations' density jumps.
Jumps = Callable[[Scope, Data], Sequence[float]]


@dataclass(frozen=True, eq=False)
class _Cells:
    nodes: Floats
    # None for whole numbers.
    edges: Floats | None = None


class _Chain:
    is_exact = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        (self.name,) = problem.program.states
        self._matrices: dict[Any, Floats] = {}

    def sweep(self, batch: Batch, cells: _Cells) -> tuple[Floats, Floats, Floats]:
        """The log-likelihoods; then the filtered and smoothed weights by row, member and cell."""
        members = ({name: line[k] for name, line in batch.items()} for k in range(size_of(batch)))
        totals, filtered, smoothed = zip(*(self._sweep(m, cells) for m in members), strict=True)
        return np.array(totals), np.stack(filtered, axis=1), np.stack(smoothed, axis=1)

    def _sweep(self, values: Scope, cells: _Cells) -> tuple[float, Floats, Floats]:
        problem, program = self.problem, self.problem.program
        scope = problem.constants | values
        scope |= {self.name: cells.nodes, f"{self.name}_1": cells.nodes[:, None]}
        total, filtered, steps = 0.0, [], []
        for row in range(problem.rows):
            scope |= program.row_scope(problem.data, row)
            if row == 0:
                weights = _masses(statement(*program.initial).value(scope), cells)
            moves = program.substeps if row or program.starts_early else 0
            matrices = [self._matrix(statement(*program.transition), scope, cells)] * moves
            for matrix in matrices:
                weights = weights @ matrix
            steps.append((matrices, weights))
            seen = program.log_observed(scope, problem.data, row)
            weights, term = normalised(np.log(weights) + seen)
            total += term
            filtered.append(weights)
        smoothed = [filtered[-1]]
        for (matrices, predicted), earlier in zip(steps[:0:-1], filtered[-2::-1], strict=True):
            ratio = smoothed[-1] / np.maximum(predicted, 1e-300)
            for matrix in matrices:
                ratio = matrix @ ratio
            smoothed.append(earlier * ratio)
        return total, np.array(filtered), np.array(smoothed[::-1])

    def _matrix(self, move: Statement, scope: Scope, cells: _Cells) -> Floats:
        read = [scope.get(name) for name in move.code.co_names]
        key = (cells, *(value for value in read if np.isscalar(value)))
        if key not in self._matrices:
            if len(self._matrices) > _KEPT_MATRICES:
                self._matrices.clear()
            masses = _masses(move.value(scope), cells)
            self._matrices[key] = np.broadcast_to(masses, (len(cells.nodes),) * 2)
        return self._matrices[key]

    def solution(self, nodes: Floats, swept: Sequence[Floats], is_discrete: bool) -> Solution:
        filtered, smoothed = (
            {self.name: [Mixture(row, nodes, is_discrete=is_discrete) for row in weights]}
            for weights in swept[1:]
        )
        return Solution(swept[0], filtered, smoothed)


class CountGrid(_Chain):
    """For a count with no upper limit. A finer grid reaches further."""

    finest = 2

    def solve(self, batch: Batch, fineness: int) -> Solution:
        reach = (2 * self.problem.path[self.name].max() + 40) * 1.5**fineness
        cells = _Cells(np.arange(int(reach)))
        return self.solution(cells.nodes, self.sweep(batch, cells), is_discrete=True)


class Grid(_Chain):
    """Cells are laid on the inverse hyperbolic sine of the scale, which draws in long tails."""

    finest = 2

    def __init__(self, problem: Problem, scale: Scale, jumps: Jumps | None = None) -> None:
        super().__init__(problem)
        self.scale, self.jumps = scale, jumps

    def solve(self, batch: Batch, fineness: int) -> Solution:
        coarse, fine = self._levels[fineness : fineness + 2]
        (rough_total, *rough), (total, *close) = self.sweep(batch, coarse), self.sweep(batch, fine)
        # Grids that differ by more than this are not yet in the range where extrapolation holds.
        total = total + np.nan_to_num(total - rough_total).clip(-1, 1) / 3
        weights = [
            np.concatenate([-a / 3, 4 * b / 3], axis=-1) for a, b in zip(rough, close, strict=True)
        ]
        nodes = np.concatenate([coarse.nodes, fine.nodes])
        return self.solution(nodes, [total, *weights], is_discrete=False)

    @cached_property
    def _levels(self) -> list[_Cells]:
        low, high = np.arcsinh(self.scale.limits)
        path = self._places(self.problem.path[self.name][:12])
        near = path[:, None] + np.outer([-1, 1], 4.0 ** -np.arange(5)).ravel()
        marks = np.unique(np.append(np.linspace(low, high, 120), near).clip(low, high))
        for cells in (_SURVEY_CELLS, _CELLS):
            marks = self._redrawn(marks, cells)
        if self.jumps:
            jumps = np.array(self.jumps(self.problem.constants, self.problem.data))
            marks = np.union1d(marks, self._places(jumps))
        return [self._cells(marks, 2**level) for level in range(self.finest + 2)]

    def _places(self, values: Floats) -> Floats:
        free = self.scale.free(values)
        return np.arcsinh(free[~np.isnan(free)].clip(*self.scale.limits))

    def _redrawn(self, marks: Floats, cells: int) -> Floats:
        """Cells as dense as the cube root of the states' density, which least distorts it."""
        _, *weights = self.sweep(self.problem.likely, self._cells(marks, 1))
        widths = np.diff(marks)
        wanted = np.cbrt(np.concatenate(weights).reshape(-1, len(widths)) * widths**2)
        wanted = (wanted / wanted.sum(axis=1, keepdims=True).clip(1e-300)).mean(axis=0)
        sizes, middles = widths / (cells * wanted + 1e-9), marks[:-1] + widths / 2
        sizes = (sizes + _GRADING * np.abs(middles[:, None] - middles)).min(axis=1)
        shares = np.append(0, np.cumsum(widths / sizes))
        return np.interp(np.linspace(0, shares[-1], cells + 1), shares, marks)

    def _cells(self, marks: Floats, parts: int) -> _Cells:
        steps = np.arange(2 * parts * (len(marks) - 1) + 1) / (2 * parts)
        values = self.scale.value(np.sinh(np.interp(steps, np.arange(len(marks)), marks)))
        values[[0, -1]] = self.scale.ends
        return _Cells(values[1::2], values[::2])


def _masses(law: Any, cells: _Cells) -> Floats:
    if cells.edges is None:
        return np.exp(law.log_density([cells.nodes]))
    return law.masses(cells.edges)
