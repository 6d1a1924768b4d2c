"""Model text to a checked `Model`, or an error that gives the line and column."""

import math
from functools import lru_cache
from typing import Any

from lark import Token

from backsim_core.errors import ModelError, suggestion
from backsim_core.language.calls import bind
from backsim_core.language.expressions import Expr, leaf
from backsim_core.language.lowering import Lowering, array_of, described, lag_of, shape_of
from backsim_core.language.model import Block, Definition, Draw, Model, Value, column, scalars
from backsim_core.language.scope import Scope
from backsim_core.language.syntax import BLOCKS, Section, Site, error_at, parse
from backsim_core.limits import Limits

_STATEMENTS = {
    "constants": (("define",), "'name = value'"),
    "inputs": (("declare",), "the names of data columns, with commas between"),
    "parameters": (("draw", "define", "declare"), ""),
    "initial": (("draw", "define"), "'name ~ Distribution(...)' or 'name = expression'"),
    "transition": (("draw", "define"), "'name ~ Distribution(...)' or 'name = expression'"),
    "observation": (("draw", "define"), "'column ~ Distribution(...)' or 'name = expression'"),
}


@lru_cache(maxsize=64)
def check_text(text: str, limits: Limits = Limits()) -> Model:  # noqa: B008
    return _Checker(parse(text, limits), limits).model()


class _Checker:
    def __init__(self, sections: dict[str, Section], limits: Limits) -> None:
        self.sections = sections
        self.statements = {
            block: sections[block].statements if block in sections else [] for block in BLOCKS
        }
        for block in BLOCKS:
            for statement, _ in self.statements[block]:
                _check_kind(block, statement)
        for block in ("initial", "transition"):
            if block not in sections:
                raise ModelError(f"The model needs a block '{block}:'.", 1, 1)
        names = {block: self._names(block) for block in BLOCKS}
        in_transition = set(names["transition"])
        states = [name for name in names["initial"] if name in in_transition]
        self.scope = Scope(states, self._names("observation", ("draw",)), names)
        self.lowering = Lowering(self.scope, limits)
        self.slot_count = len(states)

    def model(self) -> Model:
        starts_early = self._starts_early()
        blocks = {block: self._block(block) for block in BLOCKS}
        if not self.scope.states:
            reason = (
                "The model has no state: no name is defined in both 'initial:' and 'transition:'."
            )
            raise error_at(self.sections["transition"].header, reason)
        return Model(
            parameters=self._names("parameters", ("draw", "declare")),
            states=self.scope.states,
            inputs=self._names("inputs"),
            observed=self.scope.observed,
            slot_count=self.slot_count,
            starts_early=starts_early,
            priors=blocks["parameters"],
            initial=blocks["initial"],
            transition=blocks["transition"],
            observation=blocks["observation"],
        )

    def _names(
        self, block: str, kinds: tuple[str, ...] = ("draw", "define", "declare")
    ) -> list[str]:
        statements = [node for node, _ in self.statements[block] if node.data in kinds]
        return list(dict.fromkeys(str(name) for node in statements for name in _targets(node)))

    def _starts_early(self) -> bool:
        early = False
        for block, section in self.sections.items():
            options: list[Any] = section.header.children[1:]
            for option in options:
                name, value = option.children if option.data == "keyword" else ("", None)
                if (block, name) == ("transition", "substeps"):
                    raise error_at(option, "This version has no substeps.", "unsupported")
                number = float(value.children[0]) if value and value.data == "number" else None
                if (block, name) != ("initial", "t") or number not in (0, 1):
                    raise error_at(option, "The only option of a block is 'initial(t=0):'.")
                early = number == 0
        return early

    def _block(self, block: str) -> Block:
        scope = self.scope
        scope.enter(block)
        draws: list[Draw] = []
        definitions: list[Definition] = []
        last_defined = {
            str(name): name for node, _ in self.statements[block] for name in _targets(node)
        }
        self.spare_slots = iter(range(len(scope.states), 1 << 62))
        for statement, site in self.statements[block]:
            scope.names_read.clear()
            names = _targets(statement)
            if statement.data == "declare":
                self.lowering.spend(statement, len(names))
                values = [leaf("parameter", str(name)) for name in names]
            elif statement.data == "draw":
                draws.append(self._draw(statement, site, last_defined))
                drawn = draws[-1].values
                values = _unpack(
                    statement, array_of(drawn) if draws[-1].distribution.joint else drawn[0]
                )
            else:
                values = _unpack(statement, self.lowering.value(statement.children[1]))
                _check_numbers(statement.children[1], values)
                definitions += [
                    Definition(site, str(n), v) for n, v in zip(names, values, strict=True)
                ]
            for name, value in zip(names, values, strict=True):
                if name in scope.states and shape_of(value):
                    reason = (
                        f"A state is a single number. Name the parts, as in [{name}1, {name}2]."
                    )
                    raise error_at(name, reason)
                scope.define(name, value)
        computed = []
        if block in ("initial", "transition"):
            drawn_slots = {value for draw in draws for value in draw.values}
            latest = {definition.name: definition for definition in definitions}
            for slot, state in enumerate(scope.states):
                if leaf("current", slot) not in drawn_slots:
                    computed.append((leaf("current", slot), latest[state]))
        return Block(draws, definitions, computed)

    def _draw(self, statement: Any, site: Site, last_defined: dict[str, Token]) -> Draw:
        distribution, given, length = bind(statement.children[1], self.lowering)
        for _, value in given:
            _check_numbers(statement.children[1], [value], allow_infinite=True)
        names, block = _targets(statement), self.scope.block
        values: list[Expr]
        if len(names) != (length or 1) and block in ("initial", "transition"):
            values = [self._spare_slot() for _ in range(length or 1)]
        elif len(names) != (length or 1):
            reason = f"{distribution.name} gives {length or 1} here, so it needs as many names."
            raise error_at(statement, reason)
        elif (
            length
            and statement.children[0].data != "vector"
            and block in ("parameters", "observation")
        ):
            raise error_at(statement, f"Put the name in brackets: [{names[0]}].")
        elif block == "parameters":
            values = [leaf("parameter", str(name)) for name in names]
        elif block == "observation":
            values = [column(str(name)) for name in names]
        else:
            states = self.scope.states
            values = [
                leaf("current", states.index(name))
                if name in states and last_defined[name] is name
                else self._spare_slot()
                for name in names
            ]
        return Draw(site, distribution, given, values)

    def _spare_slot(self) -> Expr:
        slot = next(self.spare_slots)
        self.slot_count = max(self.slot_count, slot + 1)
        return leaf("current", slot)


def _check_kind(block: str, statement: Any) -> None:
    if statement.data == "reset":
        raise error_at(statement, "This version has no 'reset'.", "unsupported")
    if statement.data == "declare":
        first = statement.children[0]
        word = str(first.children[0]) if first.data in ("name", "call") else ""
        if word in BLOCKS or (block not in ("inputs", "parameters") and suggestion(word, BLOCKS)):
            raise error_at(statement, f"If '{word}' starts a block, it needs a colon after it.")
        if first.data == "comparison" and first.children[1] == "<":
            raise error_at(first.children[1], "Write '=' to define a name, or '~' to draw it.")
    kinds, usage = _STATEMENTS[block]
    if statement.data not in kinds:
        raise error_at(statement, f"In '{block}:' a line holds {usage}.")


def _targets(statement: Any) -> list[Token]:
    nodes = statement.children
    if statement.data != "declare":
        nodes = nodes[0].children if nodes[0].data == "vector" else nodes[:1]
    names: list[Token] = []
    for node in nodes:
        if node.data == "subscript" and len(node.children) == 2 and lag_of(node.children[1]) == 0:
            node = node.children[0]
        if node.data != "name":
            raise error_at(node, "Expected a name here: a statement defines x, x[t] or [a, b].")
        if node.children[0] in names:
            raise error_at(node, f"'{node.children[0]}' is named twice.")
        names.append(node.children[0])
    return names


def _unpack(statement: Any, value: Value) -> list[Value]:
    target = statement.children[0]
    if target.data != "vector":
        return [value]
    if shape_of(value) != (len(target.children),):
        reason = (
            f"These {len(target.children)} names need a vector of as many, not {described(value)}."
        )
        raise error_at(target, reason)
    return list(value)


def _check_numbers(node: Any, values: list[Value], allow_infinite: bool = False) -> None:
    for number in (scalar.number for value in values for scalar in scalars(value)):
        if number is not None and (
            math.isnan(number) or (math.isinf(number) and not allow_infinite)
        ):
            raise error_at(node, f"This works out to {number}, which is not a usable number.")
