"""Random streams: eight xoshiro256++ generators in lanes (Blackman and Vigna, 2021).

A stream is a plain array, so saving it saves its position.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from backsim_core.numerics import elementary, lanes, simd
from backsim_core.numerics.arrays import Floats
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.simd import WIDTH

Stream = NDArray[np.uint64]


def new_stream(seed: int, *path: int) -> Stream:
    """The stream for one use of a job's seed. Different paths give independent streams."""
    words = np.random.SeedSequence(seed, spawn_key=path).generate_state(4 * WIDTH, np.uint64)
    return words.astype(np.uint64)


def _emit_uniform(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    addresses = [
        lanes.element_address(
            context, builder, signature.args[0], values[0], simd.INT64(word * WIDTH)
        )
        for word in range(4)
    ]
    a, b, c, d = (
        simd.Bits(builder, simd.load(builder, address, simd.BITS)) for address in addresses
    )
    output = (a + d).rotate_left(23) + a
    c, d = c ^ a, d ^ b
    advanced = (a ^ d, b ^ c, c ^ (b << 17), d.rotate_left(45))
    for address, word in zip(addresses, advanced, strict=True):
        simd.store(builder, address, word.value)
    # The midpoints of 2^52 equal cells, so never 0 or 1.
    return (((output >> 12) | 0x3FF0000000000000).as_floats() - (1 - 2.0**-53)).value


@intrinsic
def uniform(typing: Any, stream: Any) -> Any:
    """Eight draws from the open interval (0, 1)."""
    return lanes.NUMBERS(stream), _emit_uniform


@intrinsic
def normal_pair(typing: Any, stream: Any) -> Any:
    """Two vectors of independent standard normals, by the Box-Muller transform."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (
            simd.Vector(builder, _emit_uniform(context, builder, signature, values))
            for _ in range(2)
        )
        radius = (elementary.log_of_normal(first) * -2.0).sqrt()
        pair = [(radius * side).value for side in elementary.sin_cos_of_turns(second)]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(lanes.NUMBERS, 2)(stream), generate


@compiled
def fill_uniform(stream: Stream, out: Annotated[Floats, "draw"], count: int) -> None:
    for start in range(0, count, WIDTH):
        lanes.store(out, start, uniform(stream))


@compiled
def fill_normal(stream: Stream, out: Annotated[Floats, "draw"], count: int) -> None:
    for start in range(0, count, 2 * WIDTH):
        first, second = normal_pair(stream)
        lanes.store(out, start, first)
        lanes.store(out, start + WIDTH, second)


@inner
def fill_noise(
    stream: Stream,
    noise: Annotated[Floats, "line particle"],
    normals: int,
    uniforms: int,
    count: int,
) -> None:
    """The lines that a kernel reads: its normals, then its uniforms."""
    for line in range(normals):
        fill_normal(stream, noise[line], count)
    for line in range(normals, normals + uniforms):
        fill_uniform(stream, noise[line], count)
