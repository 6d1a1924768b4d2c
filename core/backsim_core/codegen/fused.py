"""A kernel as straight-line code in one loop: the fastest to run, but slow to compile if long."""

from typing import Any

from llvmlite import ir as llvm

from backsim_core.codegen.emitter import Emitted, as_vector, emit, emit_draw, emit_interpolation
from backsim_core.codegen.native import Native, finalise
from backsim_core.codegen.sources import POSITION, Source, places_in
from backsim_core.ir.expressions import Expr, in_order
from backsim_core.numerics import simd
from backsim_core.numerics.calling import KERNEL_TYPE
from backsim_core.numerics.simd import WIDTH, Vector


def fused_kernel(outputs: tuple[Expr, ...], sources: tuple[Source, ...]) -> Native:
    # The outputs hold the curves, whose points the code reads.
    return finalise(_Writer(sources).write(outputs), "kernel", outputs)


class _Writer:
    def __init__(self, sources: tuple[Source, ...]) -> None:
        self.module = llvm.Module()
        self.function = llvm.Function(self.module, KERNEL_TYPE, "kernel")
        self.builder = llvm.IRBuilder(self.function.append_basic_block())
        self.start, self.stop, self.stream, *blocks = self.function.args
        self.blocks = list(zip(blocks[::2], blocks[1::2], strict=True))
        self.places = places_in(sources)
        self.recurrent = [
            node for source in sources if source.is_recurrent for node in source.lines
        ]
        self.width = 1 if self.recurrent else WIDTH
        self.values: dict[Expr, Emitted] = {}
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
        if node.op == "variate":
            return emit_draw(node.key[0], operands, self.active, self.stream, self.buffer)
        if node.op == "interpolate":
            return emit_interpolation(node.key, operands[0], self.buffer)
        return emit(node.op, operands)
