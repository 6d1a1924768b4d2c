"""Call a model's kernel from compiled code. `codegen.kernel` describes the convention."""

from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.extending import intrinsic

from backsim_core.numerics.simd import INT64

SOURCES = 4
KERNEL_TYPE = llvm.FunctionType(INT64, [INT64] * (3 + 2 * (1 + SOURCES)))


@intrinsic
def at(typing: Any, array: Any, offset: Any) -> Any:
    """A contiguous two-dimensional array as a block whose lines begin `offset` places along."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = context.make_array(array)(context, builder, values[0])
        address = builder.ptrtoint(builder.gep(parts.data, [values[1]]), INT64)
        block = [address, builder.extract_value(parts.shape, 1)]
        return context.make_tuple(builder, signature.return_type, block)

    if array.ndim != 2 or array.layout != "C":
        return None
    return types.UniTuple(types.int64, 2)(array, types.int64), generate


@intrinsic
def run_kernel(typing: Any, address: Any, start: Any, stop: Any, stream: Any, blocks: Any) -> Any:
    """`blocks` is a tuple of the output and then the sources. Returns whether an output is NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        position = context.make_array(stream)(context, builder, values[3]).data
        arguments = [values[1], values[2], builder.ptrtoint(position, INT64)]
        for block in range(len(blocks)):
            arguments += [builder.extract_value(values[4], [block, part]) for part in range(2)]
        arguments += [INT64(0)] * (len(KERNEL_TYPE.args) - len(arguments))
        found = builder.call(builder.inttoptr(values[0], KERNEL_TYPE.as_pointer()), arguments)
        return builder.icmp_signed("!=", found, INT64(0))

    return types.boolean(types.int64, types.int64, types.int64, stream, blocks), generate
