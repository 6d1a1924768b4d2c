"""A model's text, and what it means.

The families write only expressions that are also Python, once `x[t-1]` is spelt `x_1` and `^` is
spelt `**`. So Python evaluates them, and no parser is shared with the product.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from types import CodeType
from typing import Any

import numpy as np

from .laws import DISTRIBUTIONS, FUNCTIONS

Scope = dict[str, Any]
Data = Mapping[str, Sequence[Any]]
TIME = "time"
_LAG = re.compile(r"(\w+)\[t-(\d+)\]")
_VOCABULARY = {"__builtins__": {}, **DISTRIBUTIONS, **FUNCTIONS}


@dataclass(frozen=True)
class Statement:
    names: tuple[str, ...]
    is_draw: bool
    code: CodeType

    def value(self, scope: Scope) -> Any:
        return eval(self.code, _VOCABULARY, scope)


@cache
def statement(line: str) -> Statement:
    left, sign, right = re.split(r" ([~=]) ", line, maxsplit=1)
    code = compile(_LAG.sub(r"\1_\2", right).replace("^", "**"), line, "eval")
    return Statement(tuple(re.findall(r"\w+", left)), sign == "~", code)


# Gives the drawn values, one for each name.
Draw = Callable[[Statement, Any], Sequence[Any]]


@dataclass(frozen=True)
class Program:
    """Each block is a sequence of lines."""

    initial: Sequence[str]
    transition: Sequence[str]
    observation: Sequence[str]
    proposal: Sequence[str] = ()
    inputs: Sequence[str] = ()
    resets: Sequence[str] = ()
    substeps: int = 1
    starts_early: bool = False

    @cached_property
    def states(self) -> list[str]:
        return [name for name in names_in(self.initial) if name in names_in(self.transition)]

    @cached_property
    def lags(self) -> dict[str, int]:
        """How far back each name is read."""
        found = _LAG.findall("\n".join([*self.transition, *self.observation]))
        return {name: max(int(k) for each, k in found if each == name) for name, _ in found}

    def reads(self, name: str) -> bool:
        return any(name in statement(line).code.co_names for line in self.lines)

    @property
    def lines(self) -> list[str]:
        return [*self.initial, *self.transition, *self.observation]

    def text(self) -> str:
        substeps = f"(substeps={self.substeps})" * (self.substeps > 1)
        return "".join(
            [
                f"inputs: {', '.join(self.inputs)}\n" * bool(self.inputs),
                block("initial" + "(t=0)" * self.starts_early, self.initial),
                block(
                    f"transition{substeps}",
                    [*(f"reset {name}" for name in self.resets), *self.transition],
                ),
                block("observation", self.observation),
                block("proposal", self.proposal),
            ]
        )

    def row_scope(self, data: Data, row: int) -> Scope:
        """What a row reads from the data. Rows count from 0 here."""
        later = max(row, 1)
        gap = data[TIME][later] - data[TIME][later - 1] if TIME in data else 1.0
        scope = {"t": row + 1, "dt": gap / self.substeps}
        scope |= {name: data[name][row] for name in self.inputs}
        lagged = self.lags.keys() & data.keys()
        return scope | {f"{name}_1": data[name][row - 1] if row else np.nan for name in lagged}

    def advance(self, scope: Scope, row: int, draw: Draw) -> None:
        """Move the states in `scope` to this row."""
        remembered = [(name, self.lags.get(name, 0)) for name in self.states]
        if row == 0:
            run(self.initial, scope, draw)
            for name, depth in remembered:
                scope.update({f"{name}_{lag + 1}": scope[name] for lag in range(depth)})
        for substep in range(self.substeps if row or self.starts_early else 0):
            for name, depth in remembered:
                for lag in range(depth, 0, -1):
                    scope[f"{name}_{lag}"] = scope[f"{name}_{lag - 1}" if lag > 1 else name]
            if substep == 0:
                scope.update({f"{name}_1": 0 for name in self.resets})
            run(self.transition, scope, draw)

    def log_observed(self, scope: Scope, data: Data, row: int) -> Any:
        total = np.zeros(())
        for observed in map(statement, self.observation):
            values = [data[name][row] for name in observed.names]
            if any(value is not None for value in values):
                total = total + observed.value(scope).log_density(values)
        return total


def run(lines: Sequence[str], scope: Scope, draw: Draw) -> None:
    for each in map(statement, lines):
        value = each.value(scope)
        values = draw(each, value) if each.is_draw else value if len(each.names) > 1 else [value]
        scope.update(zip(each.names, values, strict=True))


def names_in(lines: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(name for line in lines for name in statement(line).names))


def block(title: str, lines: Sequence[str]) -> str:
    return f"{title}:\n" + "".join(f"  {line}\n" for line in lines) if lines else ""
