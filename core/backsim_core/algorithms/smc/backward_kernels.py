"""A model's kernels for weighing filter particles as the ancestors of a later state.

Backward simulation, the marginal smoothers and ancestor sampling all need the backward weight
w_i f(later state | particle i) of Lindsten and Schön (2013, section 3.1).
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from backsim_core.algorithms.smc.forward_kernels import Move, compile_move
from backsim_core.algorithms.smc.proposals import Propagator
from backsim_core.codegen.kernel import Kernel, compile_kernel
from backsim_core.codegen.row_table import RowTable
from backsim_core.codegen.sources import Source, recurrent, shared, varying
from backsim_core.ir.expressions import ZERO, Expr, frontier, is_nan, leaf, leaves, where
from backsim_core.model.distributions.entry import Noise
from backsim_core.model.model import Model, joint_log_density, slots
from backsim_core.model.structure import Bound, log_transition_density, transition_density_bound
from backsim_core.model.unrolling import unroll
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.shapes import Table

_LOG_WEIGHT = leaf("log_weight")


class Program(NamedTuple):
    """The addresses of `BackwardKernels`, and their table."""

    features: int
    exhaustive: int
    pairs: int
    slots_read: Indices
    table: Floats


class BackwardKernels:
    """For a Markov model. Each is compiled when first used, and reads the `table` first."""

    def __init__(
        self, model: Model, log_density: Expr, lines: int, bound: Bound | None = None
    ) -> None:
        """`log_density` is between a particle and a later state, each of this many `lines`."""
        bound = bound or Bound(ZERO, ZERO)
        self._log_weight = _LOG_WEIGHT + log_density
        # The parent's part of the bound goes into the proposal, where it costs no rejections.
        self._proposal = _LOG_WEIGHT + bound.of_previous
        # No trial could pass under an infinite bound; NaN ends the trials.
        of_current = where(bound.of_current < math.inf, bound.of_current, math.nan)
        self._pair = log_density - bound.of_previous - of_current
        self._features = frontier(
            [log_density, self._pair],
            lambda node: "previous" in node.kinds and "current" not in node.kinds,
        )
        self.feature_count = len(self._features)
        self.table = RowTable(model, [log_density, self._proposal, self._pair])
        self._particles = varying([*slots("previous", lines), _LOG_WEIGHT])
        self._later = slots("current", lines)

    @cached_property
    def weights(self) -> Kernel:
        """Every particle's log backward weight. Reads the particles and one later state."""
        return self._compile([self._log_weight], self._particles, shared(self._later))

    @cached_property
    def features(self) -> Kernel:
        """Whatever depends on the particle alone, such as the transition's mean, to be shared
        among many later states. The last line is the log weight with which to propose each."""
        return self._compile([*self._features, self._proposal], self._particles)

    @cached_property
    def exhaustive(self) -> Kernel:
        """As `weights`, but reads the features, one later state and the particles."""
        sources = varying(self._features), shared(self._later), self._particles
        return self._compile([self._log_weight], *sources)

    @cached_property
    def pairs(self) -> Kernel:
        """The log density of each pair of features and later state, less any bound on it."""
        return self._compile([self._pair], varying(self._features), varying(self._later))

    def program(self, table: Table) -> Program:
        addresses = self.features.address, self.exhaustive.address, self.pairs.address
        slots_read = [node.key for node in leaves([self._pair], "current")]
        return Program(*addresses, np.array(slots_read, dtype=np.int32), table)

    def _compile(self, outputs: list[Expr], *sources: Source) -> Kernel:
        return compile_kernel(outputs, self.table.source, *sources)


@lru_cache(maxsize=64)
def backward_kernels(
    model: Model, rejects: bool = False, drops_undefined: bool = False
) -> BackwardKernels:
    bound = transition_density_bound(model) if rejects else None
    log_density = log_transition_density(model)
    if drops_undefined:
        log_density = where(is_nan(log_density), -math.inf, log_density)
    return BackwardKernels(model, log_density, model.slot_count, bound)


@dataclass(frozen=True)
class ReplayKernels:
    """For a model that is not Markov, where a particle is carried through the later draws."""

    table: RowTable
    weights: Kernel
    """Reads the table, the particles and the path. Writes the carried slots and a log weight."""
    inherited: list[int]
    completion: Kernel
    """Makes a path's computed states agree with its draws. Reads table, path, path one back."""


@lru_cache(maxsize=64)
def replay_kernels(model: Model) -> ReplayKernels:
    previous, current = slots("previous", model.slot_count), slots("current", model.slot_count)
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
    return ReplayKernels(
        table,
        compile_kernel(outputs, table.source, parents, shared(current)),
        [node.key for node in leaves(outputs, "previous")],
        compile_kernel(row.slots, varying(table.entries), varying(current), recurrent(previous)),
    )


@lru_cache(maxsize=64)
def bridge_kernel(model: Model, rows: int) -> tuple[RowTable, Move]:
    """Draws `rows` rows between a parent and the reference's row after them, as a `Move`."""
    propagator = Propagator(model, Noise(), is_conditional=True, bridge=rows)
    drawn, log_weight = propagator.move("linearized")
    table = RowTable(model, [*drawn, log_weight], rows_ahead=rows)
    parents = varying(slots("previous", model.slot_count))
    reference = shared(slots("reference", (rows + 1) * model.slot_count))
    return table, compile_move(
        [*drawn, log_weight], propagator.noise, table.source, parents, reference
    )
