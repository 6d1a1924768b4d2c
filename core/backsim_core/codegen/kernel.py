"""Compile expressions to a native loop over particles or rows.

Every kernel has one signature, so an algorithm that was compiled once can call any model:

    kernel(start, stop, stream, out, source, source, source, source) -> whether an output is NaN

`out` and each source are a block of float64 with one contiguous line for each variable, passed
as an address and the distance between lines. The loop runs in whole vectors, so it reads and
writes up to seven places past `stop`. No text of the user's reaches the generated code.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Annotated, Any, NamedTuple

import numba
from llvmlite import binding
from llvmlite import ir as llvm
from numba.core.compiler_lock import global_compiler_lock

from backsim_core.codegen.emitter import Emitted, as_vector, emit
from backsim_core.ir.curves import Curve
from backsim_core.ir.expressions import Expr, in_order, leaf
from backsim_core.numerics import interpolation, simd, variates
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.calling import KERNEL_TYPE, SOURCES
from backsim_core.numerics.simd import WIDTH, Vector
from backsim_core.numerics.streams import Stream

POSITION = leaf("position")
"""The loop's index."""
_C_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * len(KERNEL_TYPE.args))


class Source(NamedTuple):
    """The expressions that a block holds, a line each. They are read, not worked out."""

    lines: tuple[Expr, ...]
    is_shared: bool
    is_recurrent: bool = False


def varying(lines: Sequence[Expr]) -> Source:
    return Source(tuple(lines), is_shared=False)


def shared(lines: Sequence[Expr]) -> Source:
    """Only the first number of each line is read, and it serves the whole loop."""
    return Source(tuple(lines), is_shared=True)


def recurrent(lines: Sequence[Expr]) -> Source:
    """Makes the kernel a recursion, which takes one place at a time and writes none past `stop`.

    Each line is read at `start`, and after that is the output of the same number one place back.
    """
    return Source(tuple(lines), is_shared=False, is_recurrent=True)


@dataclass(frozen=True)
class Kernel:
    address: int
    """Valid for as long as this object lives."""
    engine: Any
    curves: Sequence[Curve]
    """The code reads their points by address."""

    def bind(
        self,
        count: int,
        out: Annotated[Floats, "output place"],
        *sources: Floats,
        stream: Stream | None = None,
    ) -> Callable[[], int]:
        """A call from Python, over `count` places of padded arrays.

        The call returns 1 if it wrote a NaN. The caller must then raise an error that says why.
        """
        blocks = [(array.ctypes.data, array.strides[0] // 8) for array in (out, *sources)]
        blocks += [(0, 0)] * (SOURCES - len(sources))
        stream_address = 0 if stream is None else stream.ctypes.data
        arguments = [number for block in blocks for number in block]
        call = partial(_C_TYPE(self.address), 0, count, stream_address, *arguments)
        call.__dict__["kept_alive"] = self, out, sources, stream
        return call


def compile_kernel(outputs: Sequence[Expr], *sources: Source) -> Kernel:
    return _compiled(tuple(outputs), sources)


@lru_cache(maxsize=256)
def _compiled(outputs: tuple[Expr, ...], sources: tuple[Source, ...]) -> Kernel:
    # Numba shares LLVM's global state, and times whatever holds this lock as compilation.
    with global_compiler_lock:
        writer = _Writer(sources)
        module = binding.parse_assembly(str(writer.write(outputs)))
        machine = target_machine()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return Kernel(engine.get_function_address("kernel"), engine, writer.curves)


def target_machine() -> Any:
    """The CPU that Numba compiles for, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES override."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = numba.config.CPU_FEATURES
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=numba.config.CPU_NAME or binding.get_host_cpu_name(),
        features=binding.get_host_cpu_features().flatten() if features is None else features,
        opt=2,
        jit=True,
    )


class _Writer:
    def __init__(self, sources: tuple[Source, ...]) -> None:
        self.module = llvm.Module()
        self.function = llvm.Function(self.module, KERNEL_TYPE, "kernel")
        self.builder = llvm.IRBuilder(self.function.append_basic_block())
        self.start, self.stop, self.stream, *blocks = self.function.args
        self.blocks = list(zip(blocks[::2], blocks[1::2], strict=True))
        self.places = {
            node: (block, line, source.is_shared)
            for block, source in enumerate(sources, 1)
            for line, node in enumerate(source.lines)
        }
        self.recurrent = [
            node for source in sources if source.is_recurrent for node in source.lines
        ]
        self.width = 1 if self.recurrent else WIDTH
        self.values: dict[Expr, Emitted] = {}
        self.curves: list[Curve] = []
        self.buffer = self.builder.alloca(simd.VECTOR, 2)

    def write(self, outputs: tuple[Expr, ...]) -> Any:
        builder = self.builder
        nodes = in_order(outputs, self.places)
        for node in nodes:
            if self._is_invariant(node):
                self.values[node] = self._emit(node)
        loop, after = builder.append_basic_block(), builder.append_basic_block()
        with builder.if_then(builder.icmp_signed(">=", self.start, self.stop)):
            builder.ret(simd.INT64(0))
        self.index = self.start
        entering = [as_vector(self._emit(node)).value for node in self.recurrent]
        before = builder.block
        builder.branch(loop)
        builder.position_at_end(loop)
        self.index, seen_nan = builder.phi(simd.INT64), builder.phi(simd.MASK)
        carries = [builder.phi(simd.VECTOR) for _ in self.recurrent]
        self.values.update(
            (node, Vector(builder, phi)) for node, phi in zip(self.recurrent, carries, strict=True)
        )
        self.active = simd.lanes_below(builder, self.index, self.stop)
        for node in nodes:
            if node not in self.values:
                self.values[node] = self._emit(node)
        found = simd.Mask(builder, seen_nan)
        vectors = [as_vector(self.values[output]) for output in outputs]
        for line, vector in enumerate(vectors):
            stored = vector.lane(0) if self.recurrent else vector.value
            simd.store(builder, builder.gep(self._line(0, line), [self.index]), stored)
            found = found | (vector.is_nan() & self.active)
        following = builder.add(self.index, simd.INT64(self.width))
        for phi, first, later in (
            (self.index, self.start, following),
            (seen_nan, llvm.Constant(simd.MASK, None), found.value),
            *zip(carries, entering, (vector.value for vector in vectors), strict=False),
        ):
            phi.add_incoming(first, before)
            phi.add_incoming(later, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, self.stop), loop, after)
        builder.position_at_end(after)
        builder.ret(builder.zext(found.any(), simd.INT64))
        return self.module

    def _is_invariant(self, node: Expr) -> bool:
        if node in self.places:
            return self.places[node][2]
        if node.op == "variate" or node is POSITION:
            return False
        return all(operand in self.values for operand in node.operands)

    def _line(self, block: int, line: int) -> Any:
        address, stride = self.blocks[block]
        first = self.builder.inttoptr(address, simd.DOUBLE.as_pointer())
        return self.builder.gep(first, [self.builder.mul(stride, simd.INT64(line))])

    def _emit(self, node: Expr) -> Emitted:
        builder = self.builder
        if node in self.places:
            block, line, is_shared = self.places[node]
            first = self._line(block, line)
            address = first if is_shared else builder.gep(first, [self.index])
            if is_shared or self.recurrent:
                return Vector(builder, simd.broadcast(builder, builder.load(address)))
            return Vector(builder, simd.load(builder, address))
        if node.number is not None:
            return Vector(builder, simd.constant(node.number))
        if node is POSITION:
            offsets = simd.listed(builder, range(WIDTH))
            return offsets + Vector(
                builder, simd.broadcast(builder, builder.sitofp(self.index, simd.DOUBLE))
            )
        operands = [self.values[operand] for operand in node.operands]
        if node.op == "interpolate":
            return self._interpolate(node.key, as_vector(operands[0]))
        return (
            self._draw(node.key[0], operands) if node.op == "variate" else emit(node.op, operands)
        )

    def _interpolate(self, curve: Curve, time: Vector) -> Vector:
        builder = self.builder
        self.curves.append(curve)
        builder.store(time.value, self.buffer)
        binding.add_symbol("backsim_interpolate", interpolation.routine().address)
        points, count = map(simd.INT64, (curve.points.ctypes.data, curve.points.shape[1]))
        simd.call(builder, "backsim_interpolate", llvm.VoidType(), points, count, self.buffer)
        is_covered = (time >= curve.earliest) & (time <= curve.latest)
        return simd.where(is_covered, Vector(builder, builder.load(self.buffer)), math.nan)

    def _draw(self, name: str, arguments: list[Emitted]) -> Vector:
        builder = self.builder
        for index, argument in enumerate(arguments):
            # NaN makes the routine pass over the padding, whose contents must not touch the stream.
            real = simd.where(self.active, as_vector(argument), math.nan)
            builder.store(real.value, builder.gep(self.buffer, [simd.INT64(index)]))
        binding.add_symbol(f"backsim_{name}", variates.routine(name).address)
        simd.call(builder, f"backsim_{name}", llvm.VoidType(), self.stream, self.buffer)
        return Vector(builder, builder.load(self.buffer))
