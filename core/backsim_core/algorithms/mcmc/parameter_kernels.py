"""A model's kernels for the density of the parameters given a path. They loop over steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from backsim_core.algorithms.likelihood.objective import prior_kernel
from backsim_core.codegen.kernel import Kernel, compile_kernel
from backsim_core.codegen.sources import recurrent, shared, varying
from backsim_core.ir.expressions import Expr, every, is_nan, substitute, where
from backsim_core.model.model import Block, Draw, Model, joint_log_density, slots
from backsim_core.model.structure import noiseless_states, reads_any

BELOW_ROUNDING, AT_ROUNDING = -1e200, 1e250
"""What stands for a log density that rounding would decide. The second says that the path allows
so narrow a distribution, and that leaving it out therefore cuts off part of the posterior."""
_ALLOWED = -1e4
"""A step's log density above this may be that of a value a few sds from its mean."""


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
def parameter_kernels(
    model: Model, free: tuple[str, ...], updated: tuple[str, ...], interwoven: tuple[Draw, ...] = ()
) -> ParameterKernels:
    """For moving the `updated` parameters. Another step takes the `interwoven` draws past the
    point where they are too narrow to weigh."""
    current, previous = slots("current", model.slot_count), slots("previous", model.slot_count)
    blocks = (model.initial, model.transition)
    moving = model.moved_with(free)
    moved_slots = [
        slot.key
        for block in blocks
        for slot, state in block.computed
        if reads_any(state.value, moving)
    ]
    is_recursive = bool(moved_slots and noiseless_states(model))
    if is_recursive:
        moved_slots = [slot.key for block in blocks for slot, _ in block.computed]
    moving = model.moved_with(updated)
    moving |= {line[slot] for line in (current, previous) for slot in moved_slots}
    draws = (*model.initial.draws, *model.transition.draws, *model.observation.draws)
    # A state that one block computes may be drawn by the other, so only arguments count.
    weighed = [draw for draw in draws if any(reads_any(node, moving) for node in draw.inputs)]

    def log_density(block: Block) -> Expr:
        in_step = [draw for draw in (*block.draws, *model.observation.draws) if draw in weighed]
        density = joint_log_density(in_step)
        is_cut_off = ~every(draw.is_resolved for draw in in_step if draw not in interwoven)
        is_cut_off &= is_nan(density) | (density > _ALLOWED)
        stand_in = where(is_cut_off, AT_ROUNDING, BELOW_ROUNDING)
        return where(every(draw.is_resolved for draw in in_step), density, stand_in)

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
