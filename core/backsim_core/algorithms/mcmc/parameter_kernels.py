"""A model's kernels for the density of the parameters given a path. They loop over steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from backsim_core.algorithms.likelihood.objective import prior_kernel
from backsim_core.codegen.kernel import Kernel, compile_kernel, recurrent, shared, varying
from backsim_core.ir.expressions import Expr, leaf, substitute
from backsim_core.model.model import Block, Draw, Model, joint_log_density, slots
from backsim_core.model.structure import noiseless_states, reads_any


@dataclass(frozen=True)
class ParameterKernels:
    """Each pair is for the first step and for the rest.

    They read the parameters, the data, the path, and the path one step back.
    """

    prior: Kernel
    densities: Sequence[Kernel]
    completions: Sequence[Kernel]
    """Rewrite the path, where '=' makes a state depend on a free parameter; else empty."""
    weighed: Sequence[Draw]


@lru_cache(maxsize=64)
def parameter_kernels(model: Model, free: tuple[str, ...]) -> ParameterKernels:
    current, previous = slots("current", model.slot_count), slots("previous", model.slot_count)
    blocks = (model.initial, model.transition)
    moving = {leaf("parameter", name) for name in free}
    moved_slots = [
        slot.key
        for block in blocks
        for slot, state in block.computed
        if reads_any(state.value, moving)
    ]
    is_recursive = bool(moved_slots and noiseless_states(model))
    if is_recursive:
        moved_slots = [slot.key for block in blocks for slot, _ in block.computed]
    moving |= {line[slot] for line in (current, previous) for slot in moved_slots}
    draws = (*model.initial.draws, *model.transition.draws, *model.observation.draws)
    # A state that one block computes may be drawn by the other, so only arguments count.
    weighed = [draw for draw in draws if any(reads_any(node, moving) for node in draw.inputs)]

    def log_density(block: Block) -> Expr:
        in_step = (*block.draws, *model.observation.draws)
        return joint_log_density([draw for draw in in_step if draw in weighed])

    def completion(block: Block) -> list[Expr]:
        return substitute(current, {slot: state.value for slot, state in block.computed})

    sources = (
        shared(model.parameter_leaves),
        varying(model.columns_read),
        varying(current),
        varying(previous),
    )
    first = substitute([log_density(model.initial)], dict(zip(previous, current, strict=True)))
    pasts = varying([]), (recurrent if is_recursive else varying)(previous)
    return ParameterKernels(
        prior_kernel(model, free),
        [compile_kernel(terms, *sources) for terms in (first, [log_density(model.transition)])],
        [
            compile_kernel(completion(block), *sources[:3], past)
            for block, past in zip(blocks, pasts, strict=True)
            if moved_slots
        ],
        weighed,
    )
