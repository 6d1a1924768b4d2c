"""Forward and backward sums over every outcome of a model whose draws are all finite."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..laws import Floats
from ..program import Statement, names_in
from .solution import Batch, Mixture, Problem, Solution, normalised, size_of


@dataclass(frozen=True)
class _Row:
    """Each outcome leads from one joint value of the row before to one of this row."""

    parents: Floats
    children: Floats
    shares: Floats
    filtered: Floats
    values: dict[str, Floats]


class Enumeration:
    """No state may be set by `=` from a parameter: the whole batch shares one list of values."""

    is_exact, finest = True, 1

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def solve(self, batch: Batch, fineness: int) -> Solution:
        rows, log_likelihood = self._forward(batch)
        smoothed = [rows[-1].filtered]
        for row, earlier in zip(rows[:0:-1], rows[-2::-1], strict=True):
            ratio = smoothed[0] / np.where(row.filtered > 0, row.filtered, 1)
            outcomes = row.shares * ratio[:, row.children]
            smoothed.insert(0, _totals(outcomes, row.parents, earlier.filtered.shape[1]))

        def mixtures(weights: list[Floats]) -> dict[str, list[Mixture]]:
            return {
                name: [
                    Mixture(each, row.values[name], is_discrete=True)
                    for each, row in zip(weights, rows, strict=True)
                ]
                for name in self.problem.program.states
            }

        filtered = [row.filtered for row in rows]
        return Solution(log_likelihood, mixtures(filtered), mixtures(smoothed))

    def _forward(self, batch: Batch) -> tuple[list[_Row], Floats]:
        problem, program = self.problem, self.problem.program
        kept = program.states + [
            f"{name}_{lag}"
            for name in program.states
            for lag in range(1, program.lags.get(name, 0))
        ]
        fixed = problem.constants | {name: line[:, None] for name, line in batch.items()}
        rows = [_Row(*[np.ones((size_of(batch), 1))] * 4, {})]
        total = np.zeros(size_of(batch))
        for row in range(problem.rows):
            tree = _Tree(problem, rows[-1], fixed | program.row_scope(problem.data, row))
            program.advance(tree.scope, row, tree.draw)
            seen = program.log_observed(tree.scope, problem.data, row)
            shares, term = normalised(tree.log_weights + seen)
            total += term
            columns = [np.broadcast_to(tree.scope[name], tree.parents.shape) for name in kept]
            _, first, children = np.unique(columns, axis=1, return_index=True, return_inverse=True)
            children = children.ravel()
            values = {name: column[first] for name, column in zip(kept, columns, strict=True)}
            filtered = _totals(shares, children, len(first))
            rows.append(_Row(tree.parents, children, shares, filtered, values))
        return rows[1:], total


class _Tree:
    """One row's outcomes, which branch at each draw."""

    def __init__(self, problem: Problem, earlier: _Row, scope: dict[str, Any]) -> None:
        program = problem.program
        self.scope = scope | earlier.values
        self.log_weights = np.log(earlier.filtered)
        self.parents = np.arange(earlier.filtered.shape[1])
        self.variables = names_in([*program.initial, *program.transition]) + [
            f"{name}_{lag + 1}" for name, depth in program.lags.items() for lag in range(depth)
        ]

    def draw(self, _: Statement, law: Any) -> list[Floats]:
        outcomes = law.outcomes()
        branches = self.log_weights + law.log_density(list(outcomes[..., None, None]))
        which, stems = np.nonzero(np.isfinite(branches).any(axis=1))
        self.log_weights, self.parents = branches[which, :, stems].T, self.parents[stems]
        for name in self.variables:
            if np.ndim(self.scope.get(name)):
                self.scope[name] = self.scope[name][stems]
        return list(outcomes[:, which])


def _totals(weights: Floats, groups: Floats, size: int) -> Floats:
    members = np.arange(len(groups))
    return weights @ csr_array((np.ones(len(groups)), (members, groups)), (len(groups), size))
