"""The functions and operators of the model language, named and defined as in NumPy and SciPy."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from backsim_core.ir import expressions as ex
from backsim_core.ir.expressions import ONE, ZERO, Expr
from backsim_core.model.arrays import (
    Axes,
    Axis,
    Value,
    array_of,
    axes_of,
    broadcast,
    described,
    scalars,
    shape_of,
)


class ShapeError(Exception):
    """The caller adds the function's name and place."""


def _remainder(a: Expr, b: Expr) -> Expr:
    left = a - b * ex.floor(a / b)
    # The quotient may have been rounded up to a whole number.
    return ex.where(left * b < 0, left + b, left)


def _round(x: Expr) -> Expr:
    """A half goes to the even neighbour."""
    below = ex.floor(x)
    is_odd = below > 2 * ex.floor(0.5 * below)
    return below + ((x > below + 0.5) | (x.equals(below + 0.5) & is_odd & (x > below)))


OPERATORS: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": _remainder,
    "^": partial(ex.apply, "power"),
    "**": partial(ex.apply, "power"),
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": Expr.equals,
    "!=": lambda a, b: ~a.equals(b),
    "and": operator.and_,
    "or": operator.or_,
}
PREFIXES: dict[str, Callable[..., Expr]] = {
    "+": lambda a: a,
    "-": operator.neg,
    "not": operator.inv,
}

_PLAIN = ("exp", "log", "log1p", "expm1", "sqrt", "abs", "floor", "sin", "cos", "tan", "tanh")
ELEMENTWISE: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{name: (1, partial(ex.apply, name)) for name in (*_PLAIN, "lgamma", "erf")},
    "atan": (1, lambda x: ex.apply("atan2", x, 1)),
    "atan2": (2, partial(ex.apply, "atan2")),
    "logistic": (1, ex.logistic),
    "logit": (1, lambda p: ex.log(p) - ex.log1p(-p)),
    "normal_cdf": (1, lambda x: ex.exp(ex.apply("log_ndtr", x))),
    "round": (1, _round),
    "ceil": (1, lambda x: -ex.floor(-x)),
    "sign": (1, lambda x: (x > 0) - (x < 0)),
    "where": (3, ex.where),
    "min": (None, lambda *values: reduce(ex.minimum, values)),
    "max": (None, lambda *values: reduce(ex.maximum, values)),
}
"""Each with its number of arguments; None is two or more."""


def _lines(x: Value, axis: int | None) -> Any:
    """With the axis last. No axis means all entries as one line."""
    entries = np.array(x, dtype=object)
    return entries.reshape(-1) if axis is None else np.moveaxis(entries, axis, -1)


def _reduction(combine: Callable[[list[Expr]], Expr]) -> Callable[[Value, int | None], Value]:
    def reduced(x: Value, axis: int | None) -> Value:
        lines, axes = _lines(x, axis), axes_of(x)
        kept = () if axis is None else axes[:axis] + axes[axis + 1 :]
        return array_of([combine(list(line)) for line in lines.reshape(-1, lines.shape[-1])], kept)

    return reduced


def _along(x: Value, axis: int | None, change: Callable[[Any], Any]) -> Value:
    lines = _lines(x, axis)
    changed = np.array([change(line) for line in lines.reshape(-1, lines.shape[-1])], dtype=object)
    changed = changed.reshape(lines.shape)
    return array_of(changed if axis is None else np.moveaxis(changed, -1, axis), axes_of(x))


def _cumsum(x: Value, axis: int | None) -> Value:
    is_flattened = axis is None and len(shape_of(x)) != 1
    return _along(array_of(scalars(x)) if is_flattened else x, axis, np.cumsum)


def _softmax(line: Any) -> list[Expr]:
    largest = reduce(ex.maximum, line)
    powers = [ex.exp(entry - largest) for entry in line]
    mass = ex.total(powers)
    return [power / mass for power in powers]


def _roll(x: Value, shift: Value, axis: int | None) -> Value:
    if shape_of(shift) or shift.number is None or not shift.number.is_integer():
        raise ShapeError("needs a shift that is a whole number, known when compiling")
    return _along(x, axis, lambda line: np.roll(line, int(shift.number) % len(line)))


def _concat(*parts: Value) -> Value:
    for part in parts:
        if len(shape_of(part)) > 1:
            raise ShapeError(f"takes numbers and vectors, not {described(part)}")
    return array_of([entry for part in parts for entry in scalars(part)])


def _diag(x: Value) -> Value:
    match axes_of(x):
        case (axis,):
            return array_of(np.where(np.eye(axis.size, dtype=bool), x, np.array(ZERO)), (axis,) * 2)
        case (rows, columns):
            return array_of(np.diagonal(x), (min(rows, columns, key=lambda axis: axis.size),))
    raise ShapeError(f"takes a vector or a matrix, not {described(x)}")


def _transpose(x: Value) -> Value:
    return array_of(np.array(x, dtype=object).T, axes_of(x)[::-1])


class ArrayFunction(NamedTuple):
    arguments: int | None
    """None is one or more."""
    apply: Callable[..., Value]
    takes_axis: bool = False
    """Then `apply` takes it last, as a place counted from 0, or None for all entries."""


ON_ARRAYS = {
    "sum": ArrayFunction(1, _reduction(ex.total), True),
    "prod": ArrayFunction(1, _reduction(partial(reduce, operator.mul)), True),
    "mean": ArrayFunction(1, _reduction(lambda line: ex.total(line) / len(line)), True),
    "min": ArrayFunction(1, _reduction(partial(reduce, ex.minimum)), True),
    "max": ArrayFunction(1, _reduction(partial(reduce, ex.maximum)), True),
    "cumsum": ArrayFunction(1, _cumsum, True),
    "softmax": ArrayFunction(1, lambda x, axis: _along(x, axis, _softmax), True),
    "roll": ArrayFunction(2, _roll, True),
    "concat": ArrayFunction(None, _concat),
    "diag": ArrayFunction(1, _diag),
    "transpose": ArrayFunction(1, _transpose),
}


def _identity(axes: Axes) -> Value:
    return _diag(broadcast(ONE, axes))


OF_SIZES: dict[str, Callable[[tuple[Axis, ...]], Value]] = {
    "zeros": partial(broadcast, ZERO),
    "ones": partial(broadcast, ONE),
    "eye": _identity,
}
FUNCTIONS = tuple(dict.fromkeys([*ELEMENTWISE, *ON_ARRAYS, *OF_SIZES, "range"]))
