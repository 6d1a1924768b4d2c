"""Which slot of a particle holds each entry of each state, now and at each lag."""

from dataclasses import dataclass, field

from backsim_core.ir.expressions import Expr, leaf
from backsim_core.model.arrays import Axes, entry_names


@dataclass
class Layout:
    """A first pass over the model fills in the shapes and lags. `settle` then numbers the slots."""

    axes: dict[str, Axes] = field(default_factory=dict)
    """Of the states, inputs and observed columns."""
    depths: dict[str, int] = field(default_factory=dict)
    """How many earlier values of each state are kept."""
    by_row: set[str] = field(default_factory=set)
    """The states whose one earlier value is the last row's, whatever the substeps."""
    numbers: dict[tuple[str, int], int] = field(default_factory=dict)
    """The slot of each entry and lag."""
    owners: dict[str, str] = field(default_factory=dict)
    """The state of each entry."""

    def entries(self, name: str) -> list[str]:
        return entry_names(name, self.axes.get(name, ()))

    def keep(self, state: str, depth: int) -> None:
        self.depths[str(state)] = max(depth, self.depths.get(state, 0))

    def slot(self, kind: str, entry: str, lag: int) -> Expr:
        return leaf(kind, self.numbers.get((entry, lag), (entry, lag)))

    def settle(self, states: list[str], lag_order: list[str]) -> None:
        self.owners = {entry: state for state in states for entry in self.entries(state)}
        memory = [(entry, 0) for entry in self.owners]
        for state in lag_order:
            lags = range(1, self.depths.get(state, 0) + 1)
            memory += [(entry, lag) for lag in lags for entry in self.entries(state)]
        self.numbers = {key: slot for slot, key in enumerate(memory)}
