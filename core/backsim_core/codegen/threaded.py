"""A kernel as threaded code (Bell, 1973): a list of calls to routines that are compiled once.

Each call works on a tile of places, so calling costs little, and nothing is compiled for the model
but a driver of fixed size. This serves long kernels.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir as llvm

from backsim_core.codegen import routines
from backsim_core.codegen.native import Native, finalise
from backsim_core.codegen.routines import NUMBERS, ROUTINE_TYPE, WORDS
from backsim_core.codegen.sources import POSITION, Places, Source, places_in
from backsim_core.ir.expressions import ZERO, Expr, in_order
from backsim_core.ir.loops import TURN, Loop
from backsim_core.numerics import simd
from backsim_core.numerics.calling import KERNEL_TYPE
from backsim_core.numerics.simd import INT64, WIDTH

TILE = 64
"""Places. Sixty registers of these fit in the fastest cache."""
_ALIGNMENT = 64


@dataclass(eq=False, slots=True)
class _Register:
    varies: bool
    """Between places. If not, it is a single vector."""
    is_fixed: bool = False
    """Whether it is worked out once, before the first tile."""
    last_use: int = -1
    offset: int = -1


class _Instruction(NamedTuple):
    op: str
    result: _Register
    operands: Sequence[_Register] = ()
    key: Any = None
    constants: Sequence[int] = ()


def threaded_kernel(outputs: tuple[Expr, ...], sources: tuple[Source, ...]) -> Native:
    program = _Program()
    registers = program.work_out(outputs, {}, places_in(sources))
    # Only now, since the output may be one of the sources.
    for line, output in enumerate(outputs):
        program.add(_Instruction("write", _Register(True), [registers[output]], constants=[line]))
    size, used = program.allocate(), dict[Any, Native]()
    fixed, body = (_assembled(part, used) for part in (program.fixed, program.body))
    return finalise(_driver(fixed, body, size), "kernel", fixed, body, used)


class _Program:
    def __init__(self) -> None:
        self.fixed: list[_Instruction] = []
        self.body: list[_Instruction] = []

    def add(self, instruction: _Instruction) -> _Register:
        if instruction.result.is_fixed:
            self.fixed.append(instruction)
        else:
            self.body.append(instruction)
            self._keep([instruction.result, *instruction.operands])
        return instruction.result

    def work_out(
        self, roots: Sequence[Expr], found: dict[Expr, _Register], places: Places
    ) -> dict[Expr, _Register]:
        results: dict[Expr, list[_Register]] = {}
        for node in in_order(roots, places.keys() | found.keys()):
            if node in found:
                continue
            if node in places:
                block, line, is_shared = places[node]
                register, op = _Register(not is_shared, is_shared), "read" + "_shared" * is_shared
                found[node] = self.add(_Instruction(op, register, constants=[block, line]))
            elif node.op == "result":
                found[node] = results[node.operands[0]][node.key]
            elif node.op == "loop":
                results[node] = self._loop(node.key[0], [found[own] for own in node.operands])
            else:
                found[node] = self.add(_operation(node, [found[own] for own in node.operands]))
        return found

    def _loop(self, loop: Loop, operands: list[_Register]) -> list[_Register]:
        carried = [self._copy(operand) for operand in operands[: len(loop.updates)]]
        turn = self.add(_Instruction("copy", _Register(False), [self.add(_operation(ZERO, []))]))
        inputs, first = [*carried, *operands[len(carried) :]], len(self.body)
        found = dict(zip(loop.inputs, inputs, strict=True)) | {TURN: turn}
        self.work_out(loop.updates, found, {})
        # A value that moves from one carried register to another is saved before either changes.
        is_carried = set(carried).__contains__
        updates = [self._copy(r) if is_carried(r := found[node]) else r for node in loop.updates]
        for register, update in zip(carried, updates, strict=True):
            self.add(_Instruction("copy", register, [update]))
        back = sum(map(_length, self.body[first:]))
        self.add(_Instruction("repeat", turn, constants=[loop.count, -back]))
        self._keep(inputs)
        return carried

    def _copy(self, source: _Register) -> _Register:
        return self.add(_Instruction("copy", _Register(True), [source]))

    def _keep(self, registers: Sequence[_Register]) -> None:
        for register in registers:
            register.last_use = len(self.body) - 1

    def allocate(self) -> int:
        """Give each register an offset, reusing those that are done with. Returns the total."""
        size, free = 0, {True: list[int](), False: list[int]()}
        ending: dict[int, list[_Register]] = {}
        for position, instruction in enumerate([*self.fixed, *self.body], -len(self.fixed)):
            result = instruction.result
            if result.offset < 0:
                if not free[result.varies]:
                    free[result.varies].append(size)
                    size += TILE if result.varies else WIDTH
                result.offset = free[result.varies].pop()
                if not result.is_fixed:
                    ending.setdefault(result.last_use, []).append(result)
            for register in ending.pop(position, ()):
                free[register.varies].append(register.offset)
        return size


def _operation(node: Expr, operands: list[_Register]) -> _Instruction:
    if node.number is not None:
        bits = struct.unpack("q", struct.pack("d", node.number))
        return _Instruction("number", _Register(False, True), constants=bits)
    is_fresh = node.op == "variate" or node is POSITION
    if not is_fresh and not operands:
        raise KeyError(f"no source holds {node.op} {node.key}")
    result = _Register(
        is_fresh or any(operand.varies for operand in operands),
        not is_fresh and all(operand.is_fixed for operand in operands),
    )
    return _Instruction(
        node.op, result, operands, node.key[0] if node.op == "variate" else node.key
    )


def _length(instruction: _Instruction) -> int:
    return 3 + 2 * len(instruction.operands) + len(instruction.constants)


def _assembled(instructions: list[_Instruction], used: dict[Any, Native]) -> Any:
    """The words of the instructions, and then a zero to end them."""
    words: list[int] = []
    for op, result, operands, key, constants in instructions:
        if (kind := (op, key, len(operands))) not in used:
            used[kind] = routines.routine(*kind)
        words.append(used[kind].address)
        for register in (result, *operands):
            words += register.offset, register.varies
        words += constants
    return np.array([*words, 0], dtype=np.int64)


def _driver(fixed: Any, body: Any, size: int) -> Any:
    module = llvm.Module()
    function = llvm.Function(module, KERNEL_TYPE, "kernel")
    builder = llvm.IRBuilder(function.append_basic_block())
    start, stop, stream, *blocks = function.args
    frame = builder.alloca(INT64, routines.BLOCKS + len(blocks))
    for place, value in enumerate([stream, start, INT64(0), *blocks]):
        builder.store(value, builder.gep(frame, [INT64(place)]))
    with builder.if_then(builder.icmp_signed(">=", start, stop)):
        builder.ret(INT64(0))
    # From the heap, since threads share a kernel and their stacks may be small.
    memory = simd.call(builder, "malloc", NUMBERS, INT64(8 * size + _ALIGNMENT))
    past = builder.add(builder.ptrtoint(memory, INT64), INT64(_ALIGNMENT - 1))
    registers = builder.inttoptr(builder.and_(past, INT64(-_ALIGNMENT)), NUMBERS)
    _run(builder, fixed, registers, INT64(WIDTH), frame)
    tile, after = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(tile)
    builder.position_at_end(tile)
    index = builder.gep(frame, [INT64(routines.FIRST_INDEX)])
    left = builder.sub(stop, builder.load(index))
    has_more = builder.icmp_signed(">", left, INT64(TILE))
    _run(builder, body, registers, builder.select(has_more, INT64(TILE), left), frame)
    builder.store(builder.add(builder.load(index), INT64(TILE)), index)
    builder.cbranch(has_more, tile, after)
    builder.position_at_end(after)
    simd.call(builder, "free", llvm.VoidType(), memory)
    builder.ret(builder.load(builder.gep(frame, [INT64(routines.HAS_NAN)])))
    return module


def _run(builder: Any, words: Any, registers: Any, count: Any, frame: Any) -> None:
    first, before = builder.inttoptr(INT64(words.ctypes.data), WORDS), builder.block
    test, call, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    instruction = builder.phi(WORDS)
    address = builder.load(instruction)
    builder.cbranch(builder.icmp_signed("!=", address, INT64(0)), call, after)
    builder.position_at_end(call)
    routine = builder.inttoptr(address, ROUTINE_TYPE.as_pointer())
    following = builder.call(routine, [instruction, registers, count, frame])
    instruction.add_incoming(first, before)
    instruction.add_incoming(following, call)
    builder.branch(test)
    builder.position_at_end(after)
