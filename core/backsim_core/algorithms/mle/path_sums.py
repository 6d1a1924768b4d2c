"""Sum expressions of the coordinates, the data and a path over the steps; average over paths."""

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from backsim_core.algorithms.mle.scale import Scale
from backsim_core.codegen.kernel import compile_kernel
from backsim_core.codegen.sources import shared, varying
from backsim_core.ir.expressions import Expr, substitute
from backsim_core.model.model import slots
from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats, workspace
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import compiled
from backsim_core.numerics.shapes import Point, Table
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, new_stream

_TILE = 256
_TERMS_AT_ONCE = 10_000_000


class Paths(NamedTuple):
    """Both arrays are by path, slot and step, with room for a vector past the last step."""

    current: Floats
    previous: Floats
    lag: int
    """How far back in `previous` the step before lies."""


def whole_paths(paths: Annotated[Floats, "path slot step"]) -> Paths:
    return Paths(paths, paths, 1)


class PathSums:
    def __init__(
        self, scale: Scale, first: Sequence[Expr], later: Sequence[Expr], check: Callable[[], None]
    ) -> None:
        """`first` is for the first step and `later` for the rest. They read no parameter."""
        problem, model = scale.problem, scale.problem.model
        current, previous = (slots(kind, model.slot_count) for kind in ("current", "previous"))
        sources = shared(scale.axes), *map(varying, (model.columns_read, current, previous))
        first = substitute(first, dict(zip(previous, current, strict=True)))
        self._kernels = compile_kernel(first, *sources), compile_kernel(later, *sources)
        self._given = workspace(len(scale.axes), 1)
        self._series, self._terms, self._check = problem.series, workspace(len(first), _TILE), check
        self._unused_stream = new_stream(0)

    def mean(self, point: Point, paths: Paths) -> Floats:
        self._given[: len(point), 0] = point
        totals, steps, count = np.zeros(len(self._terms)), self._series.steps, len(paths.current)
        batch = max(1, _TERMS_AT_ONCE // (steps * (4 + len(totals))))
        for start in range(0, count, batch):
            self._check()
            _add_up(
                (self._kernels[0].address, self._kernels[1].address),
                self._unused_stream,
                self._given,
                self._series.table,
                paths.current[start : start + batch],
                paths.previous[start : start + batch],
                paths.lag,
                steps,
                self._terms,
                totals,
            )
        return totals / count


@compiled
def _add_up(
    kernels: tuple[int, int],
    stream: Stream,
    given: Annotated[Floats, "coordinate 1"],
    columns: Table,
    current: Annotated[Floats, "path slot step"],
    previous: Annotated[Floats, "path slot step"],
    lag: int,
    steps: int,
    terms: Annotated[Floats, "output step"],
    totals: Annotated[Floats, "output"],
) -> None:
    for path in range(len(current)):
        sources = at(given, 0), at(columns, 0), at(current[path], 0), at(previous[path], -lag)
        start = 0
        while start < steps:
            stop = min(start + _TILE, steps) if start else 1
            run_kernel(kernels[min(start, 1)], start, stop, stream, (at(terms, -start), *sources))
            for line in range(len(totals)):
                total = lanes.broadcast(0.0)
                for place in range(0, stop - start, WIDTH):
                    is_real = lanes.below(place, stop - start)
                    total += lanes.where(is_real, lanes.load(terms[line], place), 0.0)
                totals[line] += lanes.total(total)
            start = stop
