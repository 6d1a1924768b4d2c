"""A model's kernels for the forward pass: each moves the particles one step and weighs them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from backsim_core.filters.proposals import Mover, Proposal
from backsim_core.language.distributions.entry import Noise
from backsim_core.language.expressions import ZERO, Expr, is_nan, leaves, where
from backsim_core.language.kernel import Kernel, Source, compile_kernel, shared, varying
from backsim_core.language.model import Model, column, slots
from backsim_core.language.row_table import RowTable
from backsim_core.language.unrolling import unroll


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

    @property
    def calling(self) -> tuple[int, int, int]:
        return self.kernel.address, self.normals, self.uniforms


@dataclass(frozen=True)
class ForwardKernels:
    slot_count: int
    inherited: list[int]
    """The slots of a parent that the next step reads."""
    table: RowTable
    first: Move
    later: Move
    look_ahead: Kernel | None = None
    """How well each parent predicts the step, as a log. Reads the table and the parents."""
    look_ahead_is_exact: bool = False


def compile_move(
    outputs: Sequence[Expr], noise: Noise, table: Source, parents: Source, reference: Source
) -> Move:
    shocks = varying([*noise.normals, *noise.uniforms])
    kernel = compile_kernel(outputs, table, parents, shocks, reference)
    return Move(kernel, len(noise.normals), len(noise.uniforms))


@lru_cache(maxsize=64)
def forward_kernels(
    model: Model, mode: Mode, proposal: Proposal = "bootstrap", auxiliary: bool = False
) -> ForwardKernels:
    slot_count = model.slot_count + len(simulated_columns(model, mode))
    previous = slots("previous", slot_count + 1)
    movers = [
        Mover(model, Noise(), is_first, mode is Mode.CONDITIONAL) for is_first in (True, False)
    ]
    (first, first_weight), (later, later_weight) = (
        _simulation(mover) if mode is Mode.SIMULATE else mover.move(proposal) for mover in movers
    )
    first, later = [*first, first_weight], [*later, later_weight + previous[-1]]
    guess, is_exact = movers[1].look_ahead() if auxiliary else (ZERO, False)
    guess = where(is_nan(guess), -math.inf, guess)
    table = RowTable(model, [*first, *later, guess])
    sources = table.source, varying(previous), shared(slots("reference", slot_count))
    return ForwardKernels(
        slot_count,
        [node.key for node in leaves(later, "previous") if node.key < slot_count],
        table,
        compile_move(first, movers[0].noise, *sources),
        compile_move(later, movers[1].noise, *sources),
        compile_kernel([guess], *sources[:2]) if auxiliary else None,
        is_exact,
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


def _simulation(mover: Mover) -> tuple[list[Expr], Expr]:
    model, noise = mover.model, mover.noise
    simulated = simulated_columns(model, Mode.SIMULATE)
    held = slots("previous", model.slot_count + len(simulated))[model.slot_count :]
    past = {} if mover.is_first else dict(zip(map(one_row_later, simulated), held, strict=True))
    [row] = unroll(model, mover.is_first, lambda draw, _: draw.sample(noise), given=past)
    seen: dict[Expr, Expr] = {}
    for draw in row.observations:
        seen.update(zip(draw.values, draw.given_that(seen).sample(noise), strict=True))
    return [*row.slots, *((past | seen).get(node, ZERO) for node in simulated)], ZERO
