"""A model's kernels for choosing the parent of a given future."""

import math
from dataclasses import dataclass
from functools import lru_cache

from backsim_core.filters.forward_kernels import Move, compile_move
from backsim_core.filters.proposals import Mover
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import leaf, leaves, where
from backsim_core.language.kernel import Kernel, carried, compile_kernel, shared, varying
from backsim_core.language.model import Model, joint_log_density, slots
from backsim_core.language.row_table import RowTable
from backsim_core.language.structure import log_link, noiseless_states
from backsim_core.language.unrolling import unroll

_LOG_WEIGHT = leaf("log_weight")


@dataclass(frozen=True)
class LinkKernels:
    table: RowTable
    link: Kernel
    """Reads the table, the parents and the path. Writes the `replayed` slots and a log weight."""
    replayed: int
    """0 for a Markov model. Else a parent's carried slots reach further, and are rewritten."""
    inherited: list[int]
    completion: Kernel | None
    """Makes a path's computed states agree with its draws. Reads table, path, path one back."""


@lru_cache(maxsize=64)
def link_kernels(model: Model) -> LinkKernels:
    previous, current = slots("previous", model.slot_count), slots("current", model.slot_count)
    if not noiseless_states(model):
        table = RowTable(model, [log_link(model)])
        parents = varying([*previous, _LOG_WEIGHT])
        link = compile_kernel(
            [_LOG_WEIGHT + log_link(model)], table.source, parents, shared(current)
        )
        return LinkKernels(table, link, 0, [], None)
    [row] = unroll(model, False, lambda draw, _: draw.values)
    tied = [
        draw for draw in (*row.draws, *row.observations) if "previous" in draw.log_density.kinds
    ]
    log_weight = where(
        _LOG_WEIGHT.equals(-math.inf), -math.inf, _LOG_WEIGHT + joint_log_density(tied)
    )
    outputs = [*row.slots[: model.carried], log_weight]
    table = RowTable(model, outputs)
    parents = varying([*previous[: model.carried], _LOG_WEIGHT])
    return LinkKernels(
        table,
        compile_kernel(outputs, table.source, parents, shared(current)),
        model.carried,
        [node.key for node in leaves(outputs, "previous")],
        compile_kernel(row.slots, varying(table.entries), varying(current), carried(previous)),
    )


@lru_cache(maxsize=64)
def bridge_kernel(model: Model, rows: int) -> tuple[RowTable, Move]:
    """Draws `rows` rows between a parent and the reference's row after them, as a `Move`."""
    mover = Mover(model, Noise(), is_conditional=True, bridge=rows)
    drawn, log_weight = mover.move("linearized")
    table = RowTable(model, [*drawn, log_weight], rows_ahead=rows)
    parents = varying(slots("previous", model.slot_count))
    reference = shared(slots("reference", (rows + 1) * model.slot_count))
    return table, compile_move([*drawn, log_weight], mover.noise, table.source, parents, reference)
