"""Model text to a checked `Model`, or an error that gives the line and column.

Substeps are written out one after another, and a long lag becomes a chain of slots, so nothing
after the checker needs to know of either.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from typing import Any

from lark import Token

from backsim_core.errors import suggestion
from backsim_core.ir.expressions import ZERO, Expr, leaf
from backsim_core.limits import Limits
from backsim_core.model.calls import bind
from backsim_core.model.distributions.entry import Distribution
from backsim_core.model.lowering import Lowering, array_of, described, shape_of
from backsim_core.model.model import Block, Definition, Draw, Model, Value, column, scalars, slots
from backsim_core.model.outline import lag_of, outline_of, targets
from backsim_core.model.scope import Scope
from backsim_core.model.syntax import BLOCKS, Section, Site, error_at, parse


@lru_cache(maxsize=64)
def check_text(text: str, limits: Limits = Limits()) -> Model:  # noqa: B008
    return _Checker(parse(text, limits), limits).model()


class _Checker:
    def __init__(self, sections: dict[str, Section], limits: Limits) -> None:
        self.sections = sections
        self.outline = outline = outline_of(sections)
        names = {block: outline.names(block) for block in BLOCKS}
        self.scope = Scope(
            outline.states, outline.names("observation", "draw"), names, outline.substeps
        )
        self.lowering = Lowering(self.scope, limits)
        self.memory = [(state, 0) for state in outline.states]
        for state, subscript in outline.longest_lags.items():
            self.lowering.spend(subscript, 10 * (lag_of(subscript) or 0))
            self.memory += [(str(state), lag) for lag in range(1, lag_of(subscript) or 0)]
        self.slot_count = len(self.memory)
        self.spare_slots: Iterator[int] = count()
        self.transition_draws: dict[str, list[tuple[Draw, Expr]]] = {}

    def model(self) -> Model:
        outline = self.outline
        blocks = {block: self._block(block) for block in BLOCKS}
        if not outline.states:
            reason = (
                "The model has no state: no name is defined in both 'initial:' and 'transition:'."
            )
            raise error_at(self.sections["transition"].header, reason)
        self._check_proposal(blocks["proposal"], blocks["transition"])
        return Model(
            parameters=outline.names("parameters", "draw", "declare"),
            states=outline.states,
            inputs=outline.names("inputs"),
            observed=self.scope.observed,
            memory=self.memory,
            substeps=outline.substeps,
            slot_count=self.slot_count,
            starts_early=outline.starts_early,
            priors=blocks["parameters"],
            initial=blocks["initial"],
            transition=blocks["transition"],
            observation=blocks["observation"],
            proposal=blocks["proposal"],
        )

    def _block(self, block: str) -> Block:
        self.spare_slots = count(len(self.memory))
        past = dict(zip(self.memory, slots("previous", len(self.memory)), strict=True))
        if block != "observation":
            past |= {(str(name), 0): ZERO for name in self.outline.resets}
        draws: list[Draw] = []
        definitions: list[Definition] = []
        passes = self.outline.substeps if block == "transition" else 1
        for remaining in reversed(range(passes)):
            self.scope.enter(block, past)
            if passes > 1:
                self.lowering.spend(self.sections[block].header, 1 + len(past))
            self._pass(draws, definitions, is_last=not remaining)
            if block in ("initial", "transition"):
                past = {
                    (state, lag): past[state, lag - 1]
                    if lag and block == "transition"
                    else self.scope.local[state]
                    for state, lag in self.memory
                }
        if block not in ("initial", "transition"):
            return Block(draws, definitions)
        sites = {
            str(name): site
            for node, site in self.outline.statements[block]
            for name in targets(node)
        }
        computed = [
            (
                slot,
                Definition(sites[state], f"{state}[t-{lag}]" if lag else state, past[state, lag]),
            )
            for slot, (state, lag) in zip(slots("current", len(past)), self.memory, strict=True)
            if past[state, lag] is not slot
        ]
        return Block(draws, definitions, computed)

    def _pass(self, draws: list[Draw], definitions: list[Definition], is_last: bool) -> None:
        scope = self.scope
        statements = self.outline.statements[scope.block]
        final = {str(name): name for node, _ in statements for name in targets(node) if is_last}
        for statement, site in statements:
            scope.names_read.clear()
            names = targets(statement)
            if statement.data == "declare":
                self.lowering.spend(statement, len(names))
                values = [leaf("parameter", str(name)) for name in names]
            elif statement.data == "draw":
                draw = self._draw(statement, site, final)
                values = _unpack(
                    statement, array_of(draw.values) if draw.distribution.joint else draw.values[0]
                )
                draws.append(draw)
                for name, value in zip(names, values, strict=True):
                    if scope.block == "transition" and not shape_of(value):
                        self.transition_draws.setdefault(name, []).append((draw, value))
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

    def _draw(self, statement: Any, site: Site, final: dict[str, Token]) -> Draw:
        distribution, given, length = bind(statement.children[1], self.lowering)
        _check_numbers(statement.children[1], [value for _, value in given], allow_infinite=True)
        names, block, states = targets(statement), self.scope.block, self.scope.states
        is_latent, size = block in ("initial", "transition"), length or 1
        if len(names) != size and not is_latent:
            raise error_at(
                statement, f"{distribution.name} gives {size} here, so it needs as many names."
            )
        if length and statement.children[0].data != "vector" and not is_latent:
            raise error_at(statement, f"Put the name in brackets: [{names[0]}].")
        if len(names) != size:
            values = [self._spare_slot() for _ in range(size)]
        elif block == "parameters":
            values = [leaf("parameter", str(name)) for name in names]
        elif block == "observation":
            values = [column(str(name)) for name in names]
        elif block == "proposal":
            values = [self._proposed(name, distribution) for name in names]
        else:
            values = [
                leaf("current", states.index(name))
                if name in states and final.get(name) is name
                else self._spare_slot()
                for name in names
            ]
        return Draw(site, distribution, given, values)

    def _spare_slot(self) -> Expr:
        slot = next(self.spare_slots)
        self.slot_count = max(self.slot_count, slot + 1)
        return leaf("current", slot)

    def _proposed(self, name: Token, proposal: Distribution) -> Expr:
        found = self.transition_draws.get(name, [])
        if len(found) != 1:
            hint = suggestion(name, self.transition_draws) if not found else ""
            reason = f"A proposal is for a name that 'transition:' draws with '~' once a row.{hint}"
            raise error_at(name, reason)
        draw, value = found[0]
        if draw.distribution.periodic and not proposal.periodic:
            # On the whole line, the weights would count each angle once for every turn.
            reason = (
                f"The transition draws '{name}' as an angle; so must its proposal, by VonMises."
            )
            raise error_at(name, reason)
        if draw.distribution.discrete != proposal.discrete:
            kind = "whole numbers" if draw.distribution.discrete else "real numbers"
            raise error_at(
                name, f"The transition draws '{name}' from the {kind}; so must its proposal."
            )
        return value

    def _check_proposal(self, proposal: Block, transition: Block) -> None:
        proposed = [value for draw in proposal.draws for value in draw.values]
        for draw in proposal.draws:
            if any(proposed.count(value) > 1 for value in draw.values):
                raise error_at(draw.site, "A proposal draws each name once.")
        for draw in transition.draws:
            if len({value in proposed for value in draw.values}) > 1:
                reason = f"The proposal must draw all of the names of {draw.site}, or none."
                raise error_at(self.sections["proposal"].header, reason)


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
