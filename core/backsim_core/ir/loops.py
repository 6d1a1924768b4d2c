"""A counted loop as one node of the graph, so that its size does not depend on the count."""

from collections.abc import Sequence
from dataclasses import dataclass

from backsim_core.ir.expressions import Expr, keyed, leaf

TURN = leaf("turn")
"""Inside a loop: how many turns it has taken."""


@dataclass(frozen=True, eq=False)
class Loop:
    count: int
    inputs: Sequence[Expr]
    """The nodes of the body that stand for the loop's operands. The carried ones come first."""
    updates: Sequence[Expr]
    """The next value of each carried input. A variate in them is drawn afresh at each turn."""

    def run(self, serial: int, operands: Sequence[Expr]) -> list[Expr]:
        """The carried values after the last turn. The serial keeps two like runs apart."""
        node = keyed("loop", (self, serial), operands)
        return [keyed("result", place, [node]) for place in range(len(self.updates))]
