"""Eight float64 lanes as a Numba type, so that algorithms are vectorised by construction.

Lanes take the arithmetic and comparison operators, with plain numbers on either side. The
functions here work only inside compiled code. Arrays must be padded to whole vectors.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from backsim_core.numerics import elementary, simd

Lanes = Any
"""Eight numbers, or eight truth values."""


class _LanesType(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name=name)


NUMBERS, TRUTHS = _LanesType("backsim_lanes"), _LanesType("backsim_lane_mask")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, simd.VECTOR if kind == NUMBERS else simd.MASK)


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands: list[simd.Vector | simd.Mask] = []
        for kind, value in zip(signature.args, values, strict=True):
            if not isinstance(kind, _LanesType):
                value = simd.broadcast(builder, context.cast(builder, value, kind, types.float64))
            operands.append((simd.Mask if kind == TRUTHS else simd.Vector)(builder, value))
        result = emit(*operands)
        return result.value if isinstance(result, simd.Vector | simd.Mask) else result

    return generate


def lane_function(emit: Callable[..., Any], returns: Any = NUMBERS) -> Any:
    """Offer an emitter of one to three operands to compiled code."""

    def function(*operands: Any) -> Any:
        raise TypeError("this function works only inside compiled code")

    @type_callable(function)
    def _(context: Any) -> Any:
        return lambda first, second=None, third=None: returns

    lower_builtin(function, types.VarArg(types.Any))(_emitting(emit))
    return function


def _overload(symbol: Any, emit: Callable[..., Any], returns: _LanesType, arity: int = 2) -> None:
    def result_type(*operands: Any) -> Any:
        return returns if any(isinstance(kind, _LanesType) for kind in operands) else None

    @type_callable(symbol)
    def _(context: Any) -> Any:
        if arity == 1:
            return lambda operand: result_type(operand)
        return lambda left, right: result_type(left, right)

    mixed = [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]
    for operands in mixed if arity == 2 else [(_LanesType,)]:
        lower_builtin(symbol, *operands)(_emitting(emit))


for _name in ("add", "sub", "mul", "truediv"):
    _overload(getattr(operator, _name), getattr(operator, _name), NUMBERS)
    _overload(getattr(operator, f"i{_name}"), getattr(operator, _name), NUMBERS)
for _symbol in (operator.lt, operator.le, operator.gt, operator.ge, operator.and_, operator.or_):
    _overload(_symbol, _symbol, TRUTHS)
_overload(operator.neg, operator.neg, NUMBERS, arity=1)
_overload(abs, abs, NUMBERS, arity=1)
_overload(operator.invert, operator.invert, TRUTHS, arity=1)


def _larger(left: simd.Vector, right: simd.Vector) -> simd.Vector:
    return simd.where(left > right, left, right)


def _moved_up(vector: simd.Vector, places: int) -> simd.Vector:
    # Filling with zeros would take an instruction that waits on its last result on some CPUs.
    return vector.permuted([max(lane - places, 0) for lane in range(simd.WIDTH)])


def _running_sum(vector: simd.Vector) -> simd.Vector:
    """Of finite numbers."""
    for places in (1, 2, 4):
        counted = simd.listed(vector.builder, [lane >= places for lane in range(simd.WIDTH)])
        vector = _moved_up(vector, places).times_plus(counted, vector)
    return vector


def _running_max(vector: simd.Vector) -> simd.Vector:
    for places in (1, 2, 4):
        vector = _larger(vector, _moved_up(vector, places))
    return vector


def _reduced(combine: Callable[..., simd.Vector]) -> Callable[..., Any]:
    def emit(vector: simd.Vector) -> Any:
        for places in (4, 2, 1):
            vector = combine(vector, vector.permuted([lane ^ places for lane in range(simd.WIDTH)]))
        return vector.lane(0)

    return emit


broadcast = lane_function(lambda number: number)
where = lane_function(simd.where)
larger = lane_function(_larger)
smaller = lane_function(lambda left, right: simd.where(left < right, left, right))
running_sum = lane_function(_running_sum)
running_max = lane_function(_running_max)
last = lane_function(lambda vector: vector.lane(simd.WIDTH - 1), types.float64)
total = lane_function(_reduced(operator.add), types.float64)
largest = lane_function(_reduced(_larger), types.float64)
any_lane = lane_function(simd.Mask.any, types.boolean)
floor = lane_function(simd.Vector.floor)
sqrt = lane_function(simd.Vector.sqrt)
exp_of_nonpositive = lane_function(elementary.exp_of_nonpositive)
log = lane_function(elementary.log)
log1p = lane_function(elementary.log1p)
lgamma = lane_function(elementary.lgamma)
log_rising = lane_function(elementary.log_rising)
tan = lane_function(elementary.tan)
atan2 = lane_function(elementary.atan2)


def element_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """The address of an element of a contiguous array, or of one past a bare pointer."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, array).data
    return builder.gep(array, [index])


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """The eight numbers from `array[start]` on. Whole numbers are converted."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = element_address(context, builder, array, *values)
        if array.dtype == types.int32:
            return builder.sitofp(simd.load(builder, address, simd.INDICES), simd.VECTOR)
        return simd.load(builder, address)

    return NUMBERS(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write eight numbers from `array[start]` on. For an int32 array they must fit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = (
            builder.fptosi(values[2], simd.INDICES) if array.dtype == types.int32 else values[2]
        )
        simd.store(builder, element_address(context, builder, array, *values[:2]), vector)
        return context.get_dummy_value()

    return types.void(array, types.int64, NUMBERS), generate


@intrinsic
def below(typing: Any, start: Any, stop: Any) -> Any:
    """The lanes of the vector at `start` that are not padding past `stop`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return simd.lanes_below(builder, *values).value

    return TRUTHS(types.int64, types.int64), generate
