"""An expression's syntax tree to its value: a scalar expression, or an array of them."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np
from lark import Token

from backsim_core.errors import suggestion
from backsim_core.ir import expressions as ex
from backsim_core.ir.expressions import Expr
from backsim_core.limits import Limits
from backsim_core.model.distributions import DISTRIBUTIONS
from backsim_core.model.model import Value
from backsim_core.model.outline import lag_of
from backsim_core.model.syntax import error_at

_PLAIN = ("exp", "log", "log1p", "expm1", "sqrt", "abs", "floor", "sin", "cos", "tan", "tanh")
# Each with its number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{name: (1, partial(ex.apply, name)) for name in (*_PLAIN, "lgamma")},
    "atan": (1, lambda x: ex.apply("atan2", x, 1)),
    "atan2": (2, partial(ex.apply, "atan2")),
    "logistic": (1, ex.logistic),
    "logit": (1, lambda p: ex.log(p) - ex.log1p(-p)),
    "where": (3, ex.where),
    "min": (None, lambda *values: reduce(ex.minimum, values)),
    "max": (None, lambda *values: reduce(ex.maximum, values)),
}
_OPERATORS: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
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
_PREFIXES: dict[str, Callable[..., Expr]] = {
    "+": lambda a: a,
    "-": operator.neg,
    "not": operator.inv,
}


class Names(Protocol):
    def read(self, name: Token, lag: int) -> Value: ...

    def is_array(self, name: str) -> bool: ...

    def is_value(self, name: str) -> bool: ...


def shape_of(value: Value) -> tuple[int, ...]:
    return () if isinstance(value, Expr) else value.shape


def described(value: Value) -> str:
    match shape_of(value):
        case (length,):
            return f"a vector of {length}"
        case (rows, columns):
            return f"a {rows} by {columns} matrix"
    return "a single number"


def array_of(items: Any) -> Value:
    return np.array(items, dtype=object)


class Lowering:
    """Holds a whole model to the limits on nesting and expanded size."""

    def __init__(self, names: Names, limits: Limits) -> None:
        self._names = names
        self._limits = limits
        self._size = 0

    def spend(self, node: Any, operations: int) -> None:
        self._size += operations
        if self._size > self._limits.max_expanded_size:
            reason = (
                "With its matrices, lags and substeps written out, the model passes "
                f"max_expanded_size ({self._limits.max_expanded_size:,} operations). Use fewer."
            )
            raise error_at(node, reason, "limit_exceeded")

    def value(self, node: Any, depth: int = 0) -> Value:
        if depth > self._limits.max_nesting:
            reason = (
                f"This is nested deeper than max_nesting ({self._limits.max_nesting}). "
                "Give its inner parts names of their own."
            )
            raise error_at(node, reason, "limit_exceeded")
        inner = partial(self.value, depth=depth + 1)
        first = node.children[0]
        match node.data:
            case "number":
                if math.isinf(float(first)):
                    raise error_at(node, "This number is too large.")
                return ex.as_expr(float(first))
            case "name":
                return self._names.read(first, 0)
            case "prefix":
                return self._each(first, _PREFIXES[first], inner(node.children[1]))
            case "vector":
                return self._stack(node, [inner(child) for child in node.children])
            case "call":
                return self._call(node, inner)
            case "subscript":
                return self._subscript(node, inner)
        return self._chain(node, [inner(child) for child in node.children[::2]])

    def _chain(self, node: Any, operands: list[Value]) -> Value:
        symbols = node.children[1::2]
        if node.data == "comparison":
            # As in mathematics, a < b < c tests both pairs.
            pairs = zip(symbols, operands, operands[1:], strict=False)
            tests = [self._each(symbol, _OPERATORS[symbol], a, b) for symbol, a, b in pairs]
            return reduce(partial(self._each, node, operator.and_), tests)
        result = operands[0]
        for symbol, operand in zip(symbols, operands[1:], strict=True):
            if symbol == "@":
                result = self._product(symbol, result, operand)
            else:
                result = self._each(symbol, _OPERATORS[symbol], result, operand)
        return result

    def _each(self, place: Any, function: Callable[..., Expr], *operands: Value) -> Value:
        arrays = [operand for operand in operands if shape_of(operand)]
        for other in arrays[1:]:
            if other.shape != arrays[0].shape:
                raise error_at(
                    place, f"Cannot combine {described(arrays[0])} with {described(other)}."
                )
        self.spend(place, len(operands) * arrays[0].size if arrays else max(1, len(operands) - 1))
        if not arrays:
            return function(*operands)
        columns = [np.broadcast_to(array_of(operand), arrays[0].shape).flat for operand in operands]
        return array_of(list(map(function, *columns))).reshape(arrays[0].shape)

    def _product(self, place: Token, left: Value, right: Value) -> Value:
        if not shape_of(left) or shape_of(left)[-1:] != shape_of(right)[:1]:
            raise error_at(place, f"'@' cannot multiply {described(left)} by {described(right)}.")
        self.spend(place, left.size * right.size // len(right))
        return left @ right

    def _stack(self, node: Any, items: list[Value]) -> Value:
        shapes = {shape_of(item) for item in items}
        if len(shapes) > 1 or len(shape_of(items[0])) > 1:
            reason = "Brackets hold single numbers (a vector) or vectors of one length (a matrix)."
            raise error_at(node, reason)
        self.spend(node, len(items) * math.prod(shapes.pop()))
        return array_of(items)

    def _call(self, node: Any, inner: Callable[[Any], Value]) -> Value:
        name, *arguments = node.children
        if name in DISTRIBUTIONS:
            raise error_at(
                name, f"{name} is a distribution. Draw from it with 'name ~ {name}(...)'."
            )
        if name not in FUNCTIONS:
            hint = suggestion(name, FUNCTIONS) or f" The functions are {', '.join(FUNCTIONS)}."
            hint = " Write '*' to multiply." if self._names.is_value(name) else hint
            raise error_at(name, f"Unknown function '{name}'.{hint}")
        count, function = FUNCTIONS[name]
        for argument in arguments:
            if argument.data == "keyword":
                raise error_at(
                    argument, f"{name} takes its arguments by position. To compare, write '=='."
                )
        if len(arguments) != count if count else len(arguments) < 2:
            wanted = "1 argument" if count == 1 else f"{count or '2 or more'} arguments"
            raise error_at(name, f"{name} takes {wanted}, not {len(arguments)}.")
        return self._each(name, function, *map(inner, arguments))

    def _subscript(self, node: Any, inner: Callable[[Any], Value]) -> Value:
        subject, *indices = node.children
        if subject.data == "name" and not self._names.is_array(subject.children[0]):
            name, lag = subject.children[0], lag_of(indices[0])
            if lag is None or len(indices) > 1:
                reason = f"'{name}' is not a vector, so it takes only [t], [t-1], [t-2] and so on."
                raise error_at(indices[0], reason)
            self.spend(indices[0], lag)
            return self._names.read(name, lag)
        value = inner(subject)
        for index in indices:
            value = self._pick(index, value, inner(index))
        return value

    def _pick(self, place: Any, value: Value, index: Value) -> Value:
        if not shape_of(value) or shape_of(index):
            raise error_at(place, f"Cannot index {described(value)} with {described(index)}.")
        if index.number is not None:
            if index.number not in range(len(value)):
                reason = f"An index here is a whole number from 0 to {len(value) - 1}."
                raise error_at(place, reason)
            return value[int(index.number)]
        chosen = ex.as_expr(math.nan)
        for position, item in enumerate(value):
            chosen = self._each(place, ex.where, index.equals(position), item, chosen)
        return chosen
