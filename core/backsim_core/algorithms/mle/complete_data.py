"""The log density of the states and data together, with its derivatives in the coordinates."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated

import numpy as np

from backsim_core.algorithms.mcmc.parameter_step import ParameterStep
from backsim_core.algorithms.mle.newton import Expansion, by_differences, maximised
from backsim_core.algorithms.mle.path_sums import Paths, PathSums
from backsim_core.algorithms.mle.scale import Scale
from backsim_core.algorithms.mle.separation import separated
from backsim_core.algorithms.problem import by_leaf
from backsim_core.codegen.kernel import compile_kernel
from backsim_core.codegen.sources import shared
from backsim_core.ir.derivatives import derivatives
from backsim_core.ir.expressions import ZERO, Expr, as_expr, substitute, total
from backsim_core.model.model import slots
from backsim_core.model.structure import reads_any
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.shapes import Path, Point
from backsim_core.numerics.streams import new_stream
from backsim_core.protocol.checkpoints import Arrays


class CompleteData:
    """Everything is averaged over the paths given, and leaves out what no parameter moves."""

    def __init__(self, scale: Scale, check: Callable[[], None]) -> None:
        self.scale, self.check = scale, check
        model, free = scale.problem.model, scale.problem.model.moved_with(scale.names)
        self.densities = [
            total(
                draw.log_density
                for draw in (*block.draws, *model.observation.draws)
                if reads_any(draw.log_density, free)
            )
            for block in (model.initial, model.transition)
        ]
        """At the first step and at each later one."""

    def log_density(self, point: Point, paths: Paths) -> float:
        return float(self._log_densities.mean(point, paths)[0])

    def gradient(self, point: Point, paths: Paths) -> Floats:
        """Over smoothed paths this is the score of the likelihood, by Fisher's identity."""
        return self._gradients.mean(point, paths)

    def expansion(self, point: Point, paths: Paths) -> Expansion:
        return _unpacked(self._expansions.mean(point, paths), len(point))

    def maximum(self, point: Point, paths: Paths, most_steps: int = 50) -> Floats:
        return maximised(self.scale, lambda trial: self.expansion(trial, paths), point, most_steps)

    def follow(self, point: Point, path: Path) -> None:
        """Bring the states that '=' sets into line with new parameters. Here none moves."""

    @cached_property
    def _log_densities(self) -> PathSums:
        return self._sums(lambda root: [root])

    @cached_property
    def _gradients(self) -> PathSums:
        return self._sums(lambda root: [derivatives([root], axis)[0] for axis in self.scale.axes])

    @cached_property
    def _expansions(self) -> PathSums:
        return self._sums(lambda root: _expanded(root, self.scale.axes))

    def _sums(self, outputs: Callable[[Expr], list[Expr]]) -> PathSums:
        first, later = map(outputs, _on_scale(self.scale, self.densities))
        return PathSums(self.scale, first, later, self.check)


class Recursive(CompleteData):
    """For one path, where '=' passes a parameter on from row to row.

    The draws are held still and the states are worked out again, so derivatives are numerical.
    """

    def __init__(self, scale: Scale, check: Callable[[], None], widths: Point) -> None:
        super().__init__(scale, check)
        problem = scale.flat
        self._parameters, self._stream = problem.parameter_block(), new_stream(0)
        self._completed = workspace(problem.model.slot_count, problem.series.table.shape[1])
        self._target = ParameterStep(problem, self._parameters, self._completed)
        self._spacing = 1e-3 * widths

    def log_density(self, point: Point, paths: Paths) -> float:
        self.check()
        self._target.point[:], self._target.path[:] = point, paths.current[0]
        return self._target.evaluate(self._stream) - float(self._parameters[-1, 0])

    def expansion(self, point: Point, paths: Paths) -> Expansion:
        spacing = self._spacing
        log_density, gradient, neg_hessian = by_differences(
            lambda trial: self.log_density(trial, paths), point, np.diag(spacing)
        )
        return Expansion(log_density, gradient / spacing, neg_hessian / np.outer(spacing, spacing))

    def follow(self, point: Point, path: Path) -> None:
        self.log_density(point, Paths(path[None], path[None], 1))
        path[:] = self._completed


class Statistics:
    """The same density as a function of the coordinates and a few sums over the path."""

    def __init__(self, complete: CompleteData, terms: Sequence[dict[Expr, Expr]]) -> None:
        self._complete, scale = complete, complete.scale
        factors = list(terms[0] | terms[1])
        first, later = ([own.get(factor, ZERO) for factor in factors] for own in terms)
        self._sums = PathSums(scale, first, later, complete.check)
        sums = slots("statistic", len(factors))
        density = total(a * b for a, b in zip(_on_scale(scale, factors), sums, strict=True))
        outputs = _expanded(density, scale.axes)
        self._in, self._out = workspace(len(scale.axes) + len(sums), 1), workspace(len(outputs), 1)
        kernel = compile_kernel(outputs, shared([*scale.axes, *sums]))
        self._expand = kernel.bind(1, self._out, self._in)

    def of(self, paths: Paths) -> Floats:
        return self._sums.mean(np.zeros(0), paths)

    def expansion(self, point: Point, sums: Annotated[Floats, "statistic"]) -> Expansion:
        self._in[: len(point), 0], self._in[len(point) :, 0] = point, sums
        self._expand()
        return _unpacked(self._out[:, 0].copy(), len(point))

    def maximum(self, point: Point, sums: Annotated[Floats, "statistic"], paths: Paths) -> Floats:
        """The sums have forgotten where the model is undefined, so one of `paths` is asked."""
        witness = Paths(paths.current[:1], paths.previous[:1], paths.lag)

        def expand(trial: Point) -> Expansion:
            found = self.expansion(trial, sums)
            is_defined = np.isfinite(self._complete.log_density(trial, witness))
            return found if is_defined else found._replace(log_density=-np.inf)

        return maximised(self._complete.scale, expand, point)


def sufficient_statistics(complete: CompleteData, point: Point, paths: Paths) -> Statistics | None:
    """None if there are none, or if rounding spoils them, as it does for data far from zero."""
    fixed = {node: as_expr(x) for node, x in by_leaf(complete.scale.problem.fixed).items()}
    first, later = map(separated, substitute(complete.densities, fixed))
    if first is None or later is None or not (first or later) or isinstance(complete, Recursive):
        return None
    statistics = Statistics(complete, [first, later])
    direct = complete.expansion(point, paths)
    summed = statistics.expansion(point, statistics.of(paths))
    allowed = 1e-6 * (np.sqrt(np.abs(direct.neg_hessian.diagonal())) + np.abs(direct.gradient))
    return statistics if (np.abs(summed.gradient - direct.gradient) <= allowed).all() else None


class MStep:
    """The peak of the density averaged over some paths. `saved` is told how it is found."""

    def __init__(self, complete: CompleteData, saved: Arrays) -> None:
        self._complete, self._saved, self._is_first = complete, saved, True
        self._statistics: Statistics | None = None

    def __call__(self, point: Point, paths: Paths) -> Floats:
        if self._is_first:
            self._statistics = sufficient_statistics(self._complete, point, paths)
            self._saved["has_statistics"] = np.array(self._statistics is not None)
            self._is_first = False
        if self._statistics is None:
            return self._complete.maximum(point, paths)
        return self._statistics.maximum(point, self._statistics.of(paths), paths)


def _on_scale(scale: Scale, roots: Sequence[Expr]) -> list[Expr]:
    problem = scale.problem
    fixed = {node: as_expr(x) for node, x in by_leaf(problem.fixed).items()}
    values = substitute(scale.values, fixed)
    return substitute(roots, dict(zip(problem.model.parameter_leaves, values, strict=True)))


def _expanded(root: Expr, axes: Sequence[Expr]) -> list[Expr]:
    gradient = [derivatives([root], axis)[0] for axis in axes]
    hessian = [
        entry for i, axis in enumerate(axes) for entry in derivatives(gradient[: i + 1], axis)
    ]
    return [root, *gradient, *hessian]


def _unpacked(numbers: Annotated[Floats, "entry"], size: int) -> Expansion:
    axis = np.arange(size)
    high, low = np.maximum.outer(axis, axis), np.minimum.outer(axis, axis)
    hessian = numbers[1 + size + high * (high + 1) // 2 + low]
    return Expansion(float(numbers[0]), numbers[1 : 1 + size], -hessian)
