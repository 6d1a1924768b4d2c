"""What each name means at the statement being checked."""

import math
from dataclasses import dataclass, field

from lark import Token

from backsim_core.errors import ModelError, suggestion
from backsim_core.ir.expressions import Expr, as_expr, leaf
from backsim_core.model.model import Value, column
from backsim_core.model.syntax import error_at

BUILT_IN = {"t": "the row number", "dt": "the gap in time since the last row", "pi": "3.14159..."}
_TIMELESS = ("constants", "inputs", "parameters")


@dataclass
class Scope:
    states: list[str]
    observed: list[str]
    defined_in: dict[str, list[str]]
    """Every name that each block defines, whether or not it has been reached."""
    substeps: int
    block: str = ""
    past: dict[tuple[str, int], Expr] = field(default_factory=dict)
    """Each state, by how many steps it is older than the previous one."""
    shared: dict[str, Value] = field(default_factory=dict)
    """Constants and parameters."""
    owners: dict[str, str] = field(default_factory=dict)
    """The block of each constant, input and parameter so far."""
    local: dict[str, Value] = field(default_factory=dict)
    names_read: set[str] = field(default_factory=set)

    def enter(self, block: str, past: dict[tuple[str, int], Expr]) -> None:
        self.block, self.past = block, past
        self.local = {}
        if block == "observation":
            self.local = {name: leaf("current", slot) for slot, name in enumerate(self.states)}

    def is_array(self, name: str) -> bool:
        value = self.local.get(name, self.shared.get(name))
        return value is not None and not isinstance(value, Expr)

    def is_value(self, name: str) -> bool:
        return name in BUILT_IN or any(name in names for names in self.defined_in.values())

    def read(self, name: Token, lag: int) -> Value:
        if lag:
            return self._earlier(name, lag)
        self.names_read.add(str(name))
        if name in self.local or name in self.shared:
            return self.local.get(name, self.shared.get(name))
        if name == "pi":
            return as_expr(math.pi)
        if (name in BUILT_IN or name in self.defined_in["inputs"]) and self.block not in _TIMELESS:
            return column("dt") / self.substeps if name == "dt" else column(str(name))
        if name in self.observed and self.block == "proposal":
            return column(str(name))
        raise self._unknown(name)

    def define(self, name: Token, value: Value) -> None:
        if name in BUILT_IN:
            raise error_at(name, f"'{name}' is built in ({BUILT_IN[name]}). Choose another name.")
        if name in self.owners:
            raise error_at(name, f"'{name}' is already defined in '{self.owners[name]}:'.")
        if self.block == "observation" and name in self.states:
            raise error_at(name, f"'{name}' is a state. A data column needs a name of its own.")
        if self.block != "observation" and name in self.observed and name not in self.states:
            raise error_at(name, f"'{name}' is an observed column. Choose another name here.")
        # A second definition that ignores the first is far more often a slip than meant.
        if name in self.local and (name not in self.names_read or name in self.observed):
            raise error_at(name, f"'{name}' is already defined in this block.")
        if self.block in _TIMELESS:
            self.owners[str(name)] = self.block
        if self.block != "inputs":
            (self.shared if self.block in _TIMELESS else self.local)[str(name)] = value

    def _earlier(self, name: Token, lag: int) -> Expr:
        is_column = name in self.defined_in["inputs"] or name in self.observed
        if not is_column and name not in self.states:
            if name in self.defined_in["transition"]:
                reason = f"'{name}' has no previous value unless 'initial:' defines it too."
                raise error_at(name, reason)
            self.read(name, 0)
            raise error_at(name, f"'{name}' has no previous value; states and data columns do.")
        if self.block not in ("transition", "observation", "proposal"):
            raise error_at(name, f"There is no previous row in '{self.block}:'.")
        if is_column:
            return column(str(name), lag)
        if lag > 1 and self.substeps > 1 and self.block != "transition":
            reason = "With substeps, long lags count substeps, so only 'transition:' can use them."
            raise error_at(name, reason)
        return self.past[name, lag - 1]

    def _unknown(self, name: Token) -> ModelError:
        if name in self.defined_in[self.block]:
            has_past = name in self.observed or (name in self.states and self.block != "initial")
            hint = f" For its previous value, write {name}[t-1]." if has_past else ""
            return error_at(name, f"'{name}' is used before it is defined.{hint}")
        owners = [block for block, names in self.defined_in.items() if name in names]
        if self.block in _TIMELESS and (owners or name in BUILT_IN):
            return error_at(name, f"'{name}' cannot be used in '{self.block}:'.")
        if name in self.observed:
            reason = f"'{name}' is observed after the state moves. Only {name}[t-1] is known here."
            return error_at(name, reason)
        if name in self.states:
            return error_at(name, f"The proposal has not drawn '{name}'. It can read {name}[t-1].")
        if owners:
            reason = (
                f"'{name}' is local to '{owners[0]}:'. "
                "A name is a state when both 'initial:' and 'transition:' define it."
            )
            return error_at(name, reason)
        known = [*self.local, *self.shared, *self.states, *self.defined_in["inputs"], *BUILT_IN]
        hint = suggestion(name, known) or " Declare it in 'parameters:', 'constants:' or 'inputs:'."
        return error_at(name, f"Unknown name '{name}'.{hint}")
