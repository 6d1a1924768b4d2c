"""Arrays of expressions, whose axes keep the names and labels of their dimensions."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import product, zip_longest
from typing import Any, NamedTuple

import numpy as np

from backsim_core.ir.expressions import Expr

Value = Any
"""An `Expr`, or a NumPy array of them."""


class Axis(NamedTuple):
    size: int
    dimension: str | None = None
    labels: tuple[str, ...] = ()
    """Empty where the entries go by number."""

    @property
    def keys(self) -> Sequence[str]:
        """What stands for each entry in its name."""
        return self.labels or [str(index) for index in range(self.size)]


Axes = tuple[Axis, ...]


class _Array(np.ndarray[Any, Any]):
    axes: Axes

    def __array_finalize__(self, source: Any) -> None:
        self.axes = tuple(map(Axis, self.shape))


def array_of(items: Any, axes: Axes | None = None) -> Value:
    """From nested lists; or, with `axes`, from entries in any nesting. No axes give an `Expr`."""
    entries = np.array(items, dtype=object)
    if axes is not None:
        entries = entries.reshape(sizes(axes))
    if not entries.ndim:
        return entries.item()
    array = entries.view(_Array)
    array.axes = axes or array.axes
    return array


def axes_of(value: Value) -> Axes:
    return value.axes if isinstance(value, _Array) else tuple(map(Axis, shape_of(value)))


def shape_of(value: Value) -> tuple[int, ...]:
    return () if isinstance(value, Expr) else value.shape


def sizes(axes: Axes) -> tuple[int, ...]:
    return tuple(axis.size for axis in axes)


def entry_count(axes: Axes) -> int:
    return math.prod(sizes(axes))


def scalars(value: Value) -> list[Expr]:
    return [value] if isinstance(value, Expr) else list(value.flat)


def entry_names(name: str, axes: Axes) -> list[str]:
    """As results spell them: b[0], S[north], P[0,1]."""
    if not axes:
        return [str(name)]
    return [f"{name}[{','.join(keys)}]" for keys in product(*(axis.keys for axis in axes))]


def by_entry(name: str, axes: Axes, make: Callable[[str], Expr]) -> Value:
    return array_of([make(entry) for entry in entry_names(name, axes)], axes)


def broadcast_axes(shapes: Iterable[Axes]) -> Axes | None:
    """By NumPy's rule, or None if they do not fit. The first dimension's name is kept."""
    found: list[Axis] = []
    for aligned in zip_longest(*(axes[::-1] for axes in shapes), fillvalue=Axis(1)):
        size = max(axis.size for axis in aligned)
        if any(axis.size not in (1, size) for axis in aligned):
            return None
        named = (axis for axis in aligned if axis.size == size and axis.dimension)
        found.insert(0, next(named, Axis(size)))
    return tuple(found)


def broadcast(value: Value, axes: Axes) -> Value:
    return array_of(np.broadcast_to(np.array(value, dtype=object), sizes(axes)), axes)


def rows_of(value: Value) -> list[Value]:
    return [array_of(row, axes_of(value)[1:]) for row in value]


def described(value: Value) -> str:
    return described_shape(shape_of(value))


def described_shape(shape: Sequence[int]) -> str:
    match shape:
        case ():
            return "a single number"
        case (length,):
            return f"a vector of {length}"
    return f"a {' by '.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"
