"""A square-root Kalman filter, run once for every sequence of the model's discrete draws.

Each variable is a mean plus loadings on standard normal shocks. An observation is projected out of
all of them, the earlier rows' included, so the last row's filter is also the smoother.
"""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from ..laws import Floats, LogNormal
from ..program import Statement, names_in, statement
from .solution import Batch, Mixture, Problem, Solution, normalised, size_of


class Affine:
    """`mean` is by member of the batch and sequence; `loadings` has the shocks' axis in front."""

    __array_ufunc__ = None

    def __init__(self, mean: Any, loadings: Floats) -> None:
        self.mean, self.loadings = mean, loadings

    def __add__(self, other: Any) -> "Affine":
        if isinstance(other, Affine):
            return Affine(self.mean + other.mean, self.loadings + other.loadings)
        return Affine(self.mean + other, self.loadings)

    def __mul__(self, factor: Any) -> "Affine":
        return Affine(self.mean * factor, self.loadings * factor)

    def __sub__(self, other: Any) -> "Affine":
        return self + other * -1

    def __rsub__(self, other: Any) -> "Affine":
        return self * -1 + other

    def __truediv__(self, divisor: Any) -> "Affine":
        return Affine(self.mean / divisor, self.loadings / divisor)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def variance(self) -> Floats:
        return (self.loadings**2).sum(axis=0)


class Gaussian:
    """`regimes` is the number of values of the one discrete draw in each row, if there is one."""

    is_exact, finest = True, 1

    def __init__(self, problem: Problem, regimes: int = 1) -> None:
        self.problem, self.regimes = problem, regimes

    def solve(self, batch: Batch, fineness: int) -> Solution:
        problem, program = self.problem, self.problem.program
        run = _Run(problem, self.regimes, batch, np.longdouble if fineness else np.float64)
        filtered: dict[str, list[Mixture]] = {name: [] for name in program.states}
        for row in range(problem.rows):
            run.scope |= program.row_scope(problem.data, row)
            program.advance(run.scope, row, run.draw)
            run.history.append({name: run.scope[name] for name in program.states})
            for observed in map(statement, program.observation):
                run.observe(observed, [problem.data[name][row] for name in observed.names])
            weights, log_likelihood = normalised(run.log_weights)
            for name, mixtures in filtered.items():
                mixtures.append(_mixture(weights, run.scope[name]))
        smoothed = {
            name: [_mixture(weights, row[name]) for row in run.history] for name in filtered
        }
        return Solution(log_likelihood.astype(float), filtered, smoothed)


class _Run:
    def __init__(self, problem: Problem, regimes: int, batch: Batch, precision: type) -> None:
        program, rows = problem.program, problem.rows
        draws = [
            len(names_in([line for line in lines if statement(line).is_draw]))
            for lines in (program.initial, program.transition, program.observation)
        ]
        shocks = draws[0] + rows * (program.substeps * draws[1] + draws[2])
        self.units, self.used = np.eye(shocks, dtype=precision)[..., None, None], count()
        sequences = np.indices([regimes] * rows).reshape(rows, -1) if regimes > 1 else []
        self.sequences = iter(sequences)
        self.log_weights = np.zeros((size_of(batch), regimes**rows), precision)
        self.scope = problem.constants | {name: line[:, None] for name, line in batch.items()}
        self.history: list[dict[str, Any]] = []

    def draw(self, _: Statement, law: Any) -> list[Any]:
        if law.is_discrete:
            values = next(self.sequences)
            self.log_weights = self.log_weights + law.log_density([values])
            return [values]
        zero = self.units.dtype.type(0)
        shocks = [Affine(zero, self.units[next(self.used)]) for _ in law.means]
        return [
            sum((shock * weight for shock, weight in zip(shocks, row, strict=False)), mean)
            for mean, row in zip(law.means, law.root, strict=True)
        ]

    def observe(self, observed: Statement, values: Sequence[float | None]) -> None:
        law = observed.value(self.scope)
        predicted = self.draw(observed, law)
        held = [*self.scope.values(), *(each for row in self.history for each in row.values())]
        variables = {id(each): each for each in held + predicted if isinstance(each, Affine)}
        for value, prediction in zip(values, predicted, strict=True):
            if value is None:
                continue
            if isinstance(law, LogNormal):
                value = np.log(value)
                self.log_weights = self.log_weights - value
            sd = np.sqrt(prediction.variance)
            surprise, direction = (value - prediction.mean) / sd, prediction.loadings / sd
            term = -0.5 * (surprise**2 + np.log(2 * np.pi)) - np.log(sd)
            self.log_weights = self.log_weights + np.where(np.isnan(term), -np.inf, term)
            for each in variables.values():
                gain = (each.loadings * direction).sum(axis=0)
                each.mean = each.mean + gain * surprise
                each.loadings = each.loadings - gain * direction


def _mixture(weights: Floats, variable: Any) -> Mixture:
    if isinstance(variable, Affine):
        return Mixture(weights, variable.mean, variable.variance)
    return Mixture(weights, variable, is_discrete=True)
