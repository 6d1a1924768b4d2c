"""Hoist what all particles share out of their loops, into a table with one entry a row."""

from collections.abc import Sequence

from backsim_core.language.expressions import ROW_KINDS, Expr, frontier
from backsim_core.language.kernel import compile_kernel, shared, varying
from backsim_core.language.model import Model


class RowTable:
    def __init__(self, model: Model, expressions: Sequence[Expr]) -> None:
        self.entries = frontier(expressions, lambda node: node.kinds <= ROW_KINDS)
        self.source = shared(self.entries)
        """For the kernels that read the table, at their row."""
        self.fill = compile_kernel(
            self.entries, shared(model.parameter_leaves), varying(model.columns_read)
        )
        """Runs over the rows, whenever the parameters change."""
