"""Filter with whichever CPU target is set, and give the answers and the assembly behind them.

Run as a module, it prints them as JSON. Numba shows assembly only for what it has just compiled.
"""

import json
from unittest.mock import patch

from llvmlite import binding

from backsim_core.algorithms.smc import forward_loop
from backsim_core.algorithms.smc.forward_kernels import Mode, forward_kernels
from backsim_core.codegen import kernel
from backsim_core.numerics import resampling, streams
from tests.core.models import PLANE, PLANE_DATA
from tests.core.support import prepared, result, varve

VARVE = {"parameters": {"phi": 0.95381, "tau": 47.067}}
LOOPS = [
    streams.fill_normal,
    resampling.extremes,
    resampling.exponentiate,
    resampling.accumulate,
    resampling._invert,
]


def answers():
    method = {"name": "particle_filter", "particles": 2001, "replicates": 20}
    found = {
        "varve": result("filter", *varve(), method, **VARVE),
        "plane": result("filter", PLANE, PLANE_DATA, method),
    }
    return {name: fields | {"timing": None} for name, fields in found.items()}


def kernel_assembly():
    """Of the kernel that moves and weighs the varve model's particles."""
    model, listings = prepared("filter", *varve(), **VARVE).problem.model, {}
    create = binding.create_mcjit_compiler

    def listing(module, machine):
        text = machine.emit_assembly(module.clone())
        engine = create(module, machine)
        listings[id(engine)] = text
        return engine

    with (
        patch.object(binding, "create_mcjit_compiler", listing),
        patch.object(kernel, "_compiled", kernel._compiled.__wrapped__),
    ):
        return listings[
            id(forward_kernels.__wrapped__(model, Mode.FILTER).later.kernel.native.kept_alive[0])
        ]


def assembly(function):
    return "\n".join(function.inspect_asm().values())


if __name__ == "__main__":
    report = {
        "answers": answers(),
        "kernel": kernel_assembly(),
        "loops": {function.__name__: assembly(function) for function in LOOPS},
        "pass": assembly(forward_loop.run_steps),
    }
    print(json.dumps(report))
