"""A model's kernels for weighing filter particles as parents of a later state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backsim_core.errors import JobError
from backsim_core.filters.failures import nan_error
from backsim_core.filters.forward_pass import ForwardPass
from backsim_core.language.expressions import ZERO, Expr, frontier, leaf, leaves, where
from backsim_core.language.kernel import Kernel, compile_kernel, shared, varying
from backsim_core.language.model import Draw, Model, slots
from backsim_core.language.row_table import RowTable
from backsim_core.language.structure import Bound, link_bound, linking_draws, log_link
from backsim_core.numerics.arrays import Floats, Indices


class Program(NamedTuple):
    """The addresses of `BackwardKernels`, and their table."""

    features: int
    exhaustive: int
    pairs: int
    slots_read: Indices
    table: Floats


@dataclass(frozen=True)
class BackwardKernels:
    """Each reads the table at the later state's step first."""

    table: RowTable
    feature_count: int
    features: Kernel
    """From the particles, whatever depends on the parent alone, such as the transition's mean.
    The last line is the log weight with which to propose each."""
    exhaustive: Kernel
    """Every parent's log weight for one later state. Reads features, that state, the particles."""
    pairs: Kernel
    """The log link of each pair of features and later state, less its bound if one is used."""
    slots_read: list[int]

    def program(self, forward: ForwardPass) -> Program:
        addresses = self.features.address, self.exhaustive.address, self.pairs.address
        slots_read = np.array(self.slots_read, dtype=np.int32)
        return Program(*addresses, slots_read, filled(self.table, forward))


@lru_cache(maxsize=64)
def backward_kernels(model: Model, rejects: bool = False) -> BackwardKernels:
    bound = link_bound(model) if rejects else None
    return kernels_of(model, log_link(model), model.slot_count, bound)


def kernels_of(model: Model, link: Expr, lines: int, bound: Bound | None = None) -> BackwardKernels:
    """For any log density between a particle and a later state, each of this many lines."""
    log_weight, bound = leaf("log_weight"), bound or Bound(ZERO, ZERO)
    # The parent's part of the bound goes into the proposal, where it costs no rejections.
    proposal = log_weight + bound.of_previous
    # No trial could pass under an infinite bound; NaN ends the trials.
    pair = link - bound.of_previous - where(bound.of_current < math.inf, bound.of_current, math.nan)
    features = frontier(
        [link, pair], lambda node: "previous" in node.kinds and "current" not in node.kinds
    )
    table = RowTable(model, [link, proposal, pair])
    particles = varying([*slots("previous", lines), log_weight])
    later = slots("current", lines)
    return BackwardKernels(
        table,
        len(features),
        compile_kernel([*features, proposal], table.source, particles),
        compile_kernel(
            [log_weight + link], table.source, varying(features), shared(later), particles
        ),
        compile_kernel([pair], table.source, varying(features), varying(later)),
        [node.key for node in leaves([pair], "current")],
    )


def filled(table: RowTable, forward: ForwardPass) -> Floats:
    lines, fill = table.filler(forward.parameters, forward.problem.series.table, forward.steps)
    fill()
    return lines


def pair_error(
    forward: ForwardPass,
    step: int,
    previous: Floats,
    current: Floats,
    weighed: Sequence[Draw] | None = None,
) -> JobError:
    """Why there is no usable density at `step` between these two states' slots."""
    problem, model = forward.problem, forward.problem.model
    known = problem.known_at(step, forward.parameters)
    for kind, values in (("previous", previous), ("current", current)):
        known.update(zip(slots(kind, model.slot_count), values, strict=False))
    return nan_error(problem, step, known, 0, linking_draws(model) if weighed is None else weighed)


def first_nan(lines: Floats, count: int) -> int:
    return int(np.argmax(np.isnan(lines[:, :count]).any(axis=0)))
