"""What the shape of the text says before any expression is read: names, roles and options."""

from dataclasses import dataclass
from typing import Any

from lark import Token

from backsim_core.errors import ModelError, suggestion
from backsim_core.model.syntax import BLOCKS, Section, Site, error_at

_EITHER = "'name ~ Distribution(...)' or 'name = expression'"
_STATEMENTS = {
    "constants": (("define",), "'name = value'"),
    "inputs": (("declare",), "the names of data columns, with commas between"),
    "parameters": (("draw", "define", "declare"), f"a name, {_EITHER}"),
    "initial": (("draw", "define"), _EITHER),
    "transition": (("draw", "define", "reset"), _EITHER),
    "observation": (("draw", "define"), _EITHER),
    "proposal": (("draw", "define"), _EITHER),
}
_OPTIONS = "The options of blocks are 'initial(t=0):' and 'transition(substeps=N):'."


@dataclass(frozen=True)
class Outline:
    statements: dict[str, list[tuple[Any, Site]]]
    """By block, without the `reset`s."""
    states: list[str]
    resets: list[Token]
    longest_lags: dict[str, Any]
    """For each state read further back than [t-1], the subscript that goes furthest."""
    starts_early: bool
    substeps: int

    def names(self, block: str, *kinds: str) -> list[str]:
        """The names that a block defines, by any kind of statement or by the given kinds."""
        return _names(self.statements[block], kinds)


def outline_of(sections: dict[str, Section]) -> Outline:
    statements: dict[str, list[tuple[Any, Site]]] = {block: [] for block in BLOCKS}
    resets: list[Token] = []
    for block, section in sections.items():
        for statement, site in section.statements:
            _check_kind(block, statement)
            if statement.data == "reset":
                resets += statement.children[1:]  # type: ignore[arg-type]
            else:
                statements[block].append((statement, site))
    for block in ("initial", "transition"):
        if block not in sections:
            raise ModelError(f"The model needs a block '{block}:'.", 1, 1)
    in_transition = set(_names(statements["transition"]))
    states = [name for name in _names(statements["initial"]) if name in in_transition]
    for name in resets:
        if name not in states:
            raise error_at(name, f"Only a state can be reset.{suggestion(name, states)}")
    options = _options(sections)
    return Outline(
        statements,
        states,
        resets,
        _longest_lags(statements, states),
        starts_early=options.get("t") == 0,
        substeps=options.get("substeps", 1),
    )


def lag_of(node: Any) -> int | None:
    """The k of a subscript written `t` or `t-k`."""
    match node.data, node.children:
        case "name", ["t"]:
            return 0
        case "sum", [left, "-", right] if left.data == "name" and left.children == ["t"]:
            return _whole_number(right)
    return None


def targets(statement: Any) -> list[Token]:
    nodes = statement.children
    if statement.data != "declare":
        nodes = nodes[0].children if nodes[0].data == "vector" else nodes[:1]
    names: dict[str, Token] = {}
    for node in nodes:
        if node.data == "subscript" and len(node.children) == 2 and lag_of(node.children[1]) == 0:
            node = node.children[0]
        if node.data != "name":
            raise error_at(node, "Expected a name here: a statement defines x, x[t] or [a, b].")
        if node.children[0] in names:
            raise error_at(node, f"'{node.children[0]}' is named twice.")
        names[node.children[0]] = node.children[0]
    return list(names.values())


def _names(statements: list[tuple[Any, Site]], kinds: tuple[str, ...] = ()) -> list[str]:
    chosen = [node for node, _ in statements if not kinds or node.data in kinds]
    return list(dict.fromkeys(str(name) for node in chosen for name in targets(node)))


def _whole_number(node: Any) -> int | None:
    is_whole = node.data == "number" and float(node.children[0]).is_integer()
    return int(float(node.children[0])) if is_whole else None


def _options(sections: dict[str, Section]) -> dict[str, int]:
    found: dict[str, int] = {}
    for block, section in sections.items():
        options: list[Any] = section.header.children[1:]
        for option in options:
            name, value = option.children if option.data == "keyword" else ("", option)
            match block, name, _whole_number(value):
                case "initial", "t", 0 | 1 as number:
                    found["t"] = number
                case "transition", "substeps", int(number) if number > 0:
                    found["substeps"] = number
                case _:
                    raise error_at(option, _OPTIONS)
    return found


def _longest_lags(
    statements: dict[str, list[tuple[Any, Site]]], states: list[str]
) -> dict[str, Any]:
    longest: dict[str, Any] = {}
    for statement, _ in (entry for block in statements.values() for entry in block):
        for subject, index, *_ in (node.children for node in statement.find_data("subscript")):
            name, lag = subject.children[0], lag_of(index) or 0
            if subject.data == "name" and name in states and lag > 1:
                longest[name] = max(longest.get(name, index), index, key=lambda k: lag_of(k) or 0)
    return longest


def _check_kind(block: str, statement: Any) -> None:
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
