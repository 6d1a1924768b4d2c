"""A model's kernels for weighing filter particles as parents of a later state."""

from dataclasses import dataclass
from functools import lru_cache

from backsim_core.language.expressions import ZERO, frontier, leaf, leaves
from backsim_core.language.kernel import Kernel, compile_kernel, shared, varying
from backsim_core.language.model import Model, slots
from backsim_core.language.row_table import RowTable
from backsim_core.language.structure import link_bound, log_link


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
    pairs: Kernel | None
    """The log chance of accepting each pair of features and later state; None with no bound."""
    slots_read: list[int]


@lru_cache(maxsize=64)
def backward_kernels(model: Model) -> BackwardKernels:
    link, bound = log_link(model), link_bound(model)
    log_weight = leaf("log_weight")
    # The parent's part of the bound goes into the proposal, where it costs no rejections.
    proposal = log_weight + (bound.of_previous if bound else ZERO)
    acceptance = [link - bound.of_previous - bound.of_current] if bound else []
    features = frontier(
        [link, *acceptance], lambda node: "previous" in node.kinds and "current" not in node.kinds
    )
    table = RowTable(model, [link, proposal, *acceptance])
    particles = varying([*slots("previous", model.slot_count), log_weight])
    later = slots("current", model.slot_count)
    return BackwardKernels(
        table,
        len(features),
        compile_kernel([*features, proposal], table.source, particles),
        compile_kernel(
            [log_weight + link], table.source, varying(features), shared(later), particles
        ),
        compile_kernel(acceptance, table.source, varying(features), varying(later))
        if bound
        else None,
        [node.key for node in leaves(acceptance, "current")],
    )
