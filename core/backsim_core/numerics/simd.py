"""Arithmetic that emits LLVM vector instructions, eight float64 lanes at a time.

The width is the same on every CPU (LLVM splits a vector that the registers cannot hold), so
random streams and the order of sums do not depend on the machine. Nothing is fast-math.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

WIDTH = 8
DOUBLE = ir.DoubleType()
INT64 = ir.IntType(64)
INT32 = ir.IntType(32)
VECTOR = ir.VectorType(DOUBLE, WIDTH)
BITS = ir.VectorType(INT64, WIDTH)
INDICES = ir.VectorType(INT32, WIDTH)
MASK = ir.VectorType(ir.IntType(1), WIDTH)


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic or an outside function, declaring it on first use."""
    function = builder.module.globals.get(name)
    if function is None:
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = ir.Function(builder.module, signature, name)
    return builder.call(function, arguments)


def broadcast(builder: Any, scalar: Any) -> Any:
    undefined = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first = builder.insert_element(undefined, scalar, INT32(0))
    return builder.shuffle_vector(first, undefined, ir.Constant(INDICES, None))


def lanes_below(builder: Any, start: Any, stop: Any) -> Mask:
    """The lanes of the vector at index `start` whose own index is under `stop`."""
    left = broadcast(builder, builder.sub(stop, start))
    return Mask(builder, builder.icmp_signed("<", ir.Constant(BITS, list(range(WIDTH))), left))


@dataclass(eq=False)
class Mask:
    builder: Any
    value: Any

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.xor(self.value, ir.Constant(MASK, [1] * WIDTH)))

    def any(self) -> Any:
        return call(self.builder, f"llvm.vector.reduce.or.v{WIDTH}i1", ir.IntType(1), self.value)


@dataclass(eq=False)
class Bits:
    """Unsigned 64-bit lanes."""

    builder: Any
    value: Any

    def _with(self, instruction: str, other: Bits | int) -> Bits:
        right = other.value if isinstance(other, Bits) else ir.Constant(BITS, [other] * WIDTH)
        return Bits(self.builder, getattr(self.builder, instruction)(self.value, right))

    def __add__(self, other: Bits | int) -> Bits:
        return self._with("add", other)

    def __and__(self, other: Bits | int) -> Bits:
        return self._with("and_", other)

    def __or__(self, other: Bits | int) -> Bits:
        return self._with("or_", other)

    def __xor__(self, other: Bits | int) -> Bits:
        return self._with("xor", other)

    def __lshift__(self, places: int) -> Bits:
        return self._with("shl", places)

    def __rshift__(self, places: int) -> Bits:
        return self._with("lshr", places)

    def rotate_left(self, places: int) -> Bits:
        return (self << places) | (self >> (64 - places))

    def nonzero(self) -> Mask:
        zero = ir.Constant(BITS, None)
        return Mask(self.builder, self.builder.icmp_unsigned("!=", self.value, zero))

    def as_floats(self) -> Vector:
        return Vector(self.builder, self.builder.bitcast(self.value, VECTOR))


@dataclass(eq=False)
class Vector:
    """Float64 lanes. A comparison with NaN is false."""

    builder: Any
    value: Any

    def _binary(self, instruction: str, left: Operand, right: Operand) -> Vector:
        emit = getattr(self.builder, instruction)
        return Vector(self.builder, emit(_raw(left), _raw(right)))

    def _compare(self, operator: str, other: Operand) -> Mask:
        return Mask(self.builder, self.builder.fcmp_ordered(operator, self.value, _raw(other)))

    def _intrinsic(self, name: str, *others: Operand) -> Vector:
        values = [self.value, *map(_raw, others)]
        return Vector(self.builder, call(self.builder, f"llvm.{name}.v{WIDTH}f64", VECTOR, *values))

    def __add__(self, other: Operand) -> Vector:
        return self._binary("fadd", self, other)

    def __sub__(self, other: Operand) -> Vector:
        return self._binary("fsub", self, other)

    def __rsub__(self, other: float) -> Vector:
        return self._binary("fsub", other, self)

    def __mul__(self, other: Operand) -> Vector:
        return self._binary("fmul", self, other)

    def __truediv__(self, other: Operand) -> Vector:
        return self._binary("fdiv", self, other)

    def __rtruediv__(self, other: float) -> Vector:
        return self._binary("fdiv", other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Vector:
        return self._intrinsic("fabs")

    def __lt__(self, other: Operand) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Operand) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Operand) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Operand) -> Mask:
        return self._compare(">=", other)

    def equals(self, other: Operand) -> Mask:
        return self._compare("==", other)

    def is_nan(self) -> Mask:
        return ~self.equals(self)

    def sqrt(self) -> Vector:
        return self._intrinsic("sqrt")

    def floor(self) -> Vector:
        return self._intrinsic("floor")

    def with_sign_of(self, other: Vector) -> Vector:
        return self._intrinsic("copysign", other)

    def times_plus(self, factor: Operand, term: Operand) -> Vector:
        """`self * factor + term`, rounded once where the CPU can."""
        return self._intrinsic("fmuladd", factor, term)

    def as_bits(self) -> Bits:
        return Bits(self.builder, self.builder.bitcast(self.value, BITS))

    def permuted(self, order: Sequence[int]) -> Vector:
        indices = ir.Constant(INDICES, list(order))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, self.value, indices))

    def lane(self, index: int) -> Any:
        return self.builder.extract_element(self.value, INT32(index))


Operand = Vector | float


def _raw(operand: Operand) -> Any:
    return operand.value if isinstance(operand, Vector) else constant(operand)


def constant(number: float) -> Any:
    # The short spelling keeps the text that LLVM must parse small.
    vector = ir.FormattedConstant(VECTOR, "")
    vector.constant = f"splat ({DOUBLE(float(number))})"
    return vector


def listed(builder: Any, numbers: Sequence[float]) -> Vector:
    return Vector(builder, ir.Constant(VECTOR, [float(number) for number in numbers]))


def where(mask: Mask, chosen: Operand, otherwise: Operand) -> Vector:
    return Vector(mask.builder, mask.builder.select(mask.value, _raw(chosen), _raw(otherwise)))


def load(builder: Any, pointer: Any, kind: Any = VECTOR) -> Any:
    return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=8)


def store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=8)


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Lowest power first. Estrin's scheme, whose chains of dependent steps are short."""
    terms = [Vector(x.builder, constant(coefficient)) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [
            high.times_plus(x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def lane_by_lane(name: str, *vectors: Vector, extra: Sequence[Any] = ()) -> Vector:
    """Apply the scalar C function `name`."""
    builder = vectors[0].builder
    result = ir.Constant(VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        value = call(builder, name, DOUBLE, *[vector.lane(lane) for vector in vectors], *extra)
        result = builder.insert_element(result, value, INT32(lane))
    return Vector(builder, result)


def patched(usual: Vector, rare: Mask, replacement: Callable[[], Vector]) -> Vector:
    """Like `where(rare, replacement(), usual)`, but skipped unless some lane needs it."""
    builder = usual.builder
    before = builder.block
    with builder.if_then(rare.any(), likely=False):
        mended = where(rare, replacement(), usual)
        inside = builder.block
    merged = builder.phi(VECTOR)
    merged.add_incoming(usual.value, before)
    merged.add_incoming(mended.value, inside)
    return Vector(builder, merged)
