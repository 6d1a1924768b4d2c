"""A model's kernels for the forward pass: each moves the particles one step and weighs them."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import ZERO, Expr, leaf, leaves, substitute, total, where
from backsim_core.language.kernel import POSITION, Kernel, compile_kernel, shared, varying
from backsim_core.language.model import Model, column, slots
from backsim_core.language.row_table import RowTable
from backsim_core.language.structure import log_link


class Mode(Enum):
    FILTER = auto()
    CONDITIONAL = auto()
    """Particle 0 takes its draws from a reference path."""
    SIMULATE = auto()
    """The observations are drawn, into slots after the model's own, and weigh nothing."""


@dataclass(frozen=True)
class Move:
    """Writes the slots, then the log weight. Reads the table, parents, noise and reference."""

    kernel: Kernel
    normals: int
    uniforms: int


@dataclass(frozen=True)
class ForwardKernels:
    slot_count: int
    inherited: list[int]
    """The slots of a parent that the next step reads."""
    table: RowTable
    first: Move
    later: Move
    ancestor: Kernel | None
    """Each particle's log weight as a parent of the reference. Reads table, parents, reference."""


@lru_cache(maxsize=64)
def forward_kernels(model: Model, mode: Mode) -> ForwardKernels:
    slot_count = model.slot_count + len(simulated_columns(model, mode))
    previous, reference = slots("previous", slot_count + 1), slots("reference", slot_count)
    first_noise, later_noise = Noise(), Noise()
    first, later = _move(model, mode, True, first_noise), _move(model, mode, False, later_noise)
    later[-1] += previous[-1]
    links = [previous[-1] + log_link(model)] if mode is Mode.CONDITIONAL else []
    table = RowTable(model, [*first, *later, *links])
    parents = (table.source, varying(previous))

    def compiled(outputs: list[Expr], noise: Noise) -> Move:
        shocks = varying([*noise.normals, *noise.uniforms])
        kernel = compile_kernel(outputs, *parents, shocks, shared(reference))
        return Move(kernel, len(noise.normals), len(noise.uniforms))

    return ForwardKernels(
        slot_count,
        [node.key for node in leaves(later, "previous") if node.key < slot_count],
        table,
        compiled(first, first_noise),
        compiled(later, later_noise),
        compile_kernel(links, *parents, shared(slots("current", slot_count))) if links else None,
    )


def simulated_columns(model: Model, mode: Mode) -> list[Expr]:
    """What the slots after the model's own hold: the observations, then their earlier values."""
    if mode is not Mode.SIMULATE:
        return []
    read = [node.key for node in model.columns_read if node.key[0] in model.observed]
    earlier = (column(name, lag) for name, longest in read for lag in range(1, longest))
    return list(dict.fromkeys([*map(column, model.observed), *earlier]))


def one_row_later(node: Expr) -> Expr:
    return column(node.key[0], node.key[1] + 1)


def _move(model: Model, mode: Mode, is_first: bool, noise: Noise) -> list[Expr]:
    block, current = (
        model.initial if is_first else model.transition,
        slots("current", model.slot_count),
    )
    values: dict[Expr, Expr] = dict.fromkeys(current, ZERO)
    simulated = simulated_columns(model, mode)
    if not is_first:
        for slot, node in enumerate(simulated, model.slot_count):
            values[one_row_later(node)] = leaf("previous", slot)
    for draw in block.draws:
        for target, drawn in zip(draw.values, substitute(draw.sample(noise), values), strict=True):
            if mode is Mode.CONDITIONAL:
                drawn = where(POSITION.equals(0), leaf("reference", target.key), drawn)
            values[target] = drawn
    for target, state in block.computed:
        [values[target]] = substitute([state.value], values)
    if is_first:
        # With no row before it, the first row's state stands in for its own past.
        values |= {leaf("previous", node.key): values[node] for node in current}
    observations = () if is_first and model.starts_early else model.observation.draws
    if mode is not Mode.SIMULATE:
        log_weight = total(substitute([draw.log_density for draw in observations], values))
        return [*(values[node] for node in current), log_weight]
    for draw in observations:
        values.update(zip(draw.values, substitute(draw.sample(noise), values), strict=True))
    return [*(values.get(node, ZERO) for node in (*current, *simulated)), ZERO]
